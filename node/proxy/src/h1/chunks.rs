//! Tells framing from data in a chunked body, accepting nothing that RFC 9112 does not.

use std::io;

use crate::fault::malformed;
use crate::message::Fields;

const MAX_SIZE_LINE: usize = 4 << 10;
const MAX_TRAILER_BYTES: usize = 16 << 10;
const MAX_TRAILERS: usize = 64;

/// What the next bytes of a body are, and how many.
#[derive(Debug)]
pub(crate) enum Piece {
    Framing(usize),
    Data(usize),
    /// The trailers, which may be none, and the empty line after them.
    End(usize, Fields),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Chunks {
    #[default]
    AtSize,
    InData(u64),
    AfterData,
    AtTrailers,
}

impl Chunks {
    /// Reads one piece from the start of `input`, which the caller then drops. Nothing means that more input is needed.
    pub fn next(&mut self, input: &[u8]) -> io::Result<Option<Piece>> {
        let (state, piece) = match *self {
            _ if input.is_empty() => return Ok(None),
            Self::AtSize => match line(input, MAX_SIZE_LINE)? {
                None => return Ok(None),
                Some(line) => match chunk_size(line).ok_or_else(|| malformed("a chunk size is malformed"))? {
                    0 => (Self::AtTrailers, Piece::Framing(line.len() + 2)),
                    size => (Self::InData(size), Piece::Framing(line.len() + 2)),
                },
            },
            Self::InData(left) => match left.checked_sub(input.len() as u64) {
                Some(left @ 1..) => (Self::InData(left), Piece::Data(input.len())),
                _ => (Self::AfterData, Piece::Data(left as usize)),
            },
            Self::AfterData => match input {
                [b'\r'] => return Ok(None),
                [b'\r', b'\n', ..] => (Self::AtSize, Piece::Framing(2)),
                _ => return Err(malformed("a chunk is longer than its size")),
            },
            Self::AtTrailers => return trailers(input),
        };
        *self = state;
        Ok(Some(piece))
    }
}

/// The first line, without its CRLF, which must come within `limit` bytes.
fn line(input: &[u8], limit: usize) -> io::Result<Option<&[u8]>> {
    match memchr::memchr(b'\n', &input[..input.len().min(limit)]) {
        Some(end) => input[..end]
            .strip_suffix(b"\r")
            .map(Some)
            .ok_or_else(|| malformed("a line of a chunked body ends without CR")),
        None if input.len() >= limit => Err(malformed("a chunk size or the trailers are too long")),
        None => Ok(None),
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let is_text = rest.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    let is_extension = matches!(rest.trim_ascii_start(), [] | [b';', ..]);
    let size = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
    (is_text && is_extension && digits.len() <= 16).then_some(size)
}

fn trailers(input: &[u8]) -> io::Result<Option<Piece>> {
    let mut length = 0;
    loop {
        let Some(line) = line(&input[length..], MAX_TRAILER_BYTES - length)? else { return Ok(None) };
        length += line.len() + 2;
        if line.is_empty() {
            break;
        }
    }
    let mut slots = [httparse::EMPTY_HEADER; MAX_TRAILERS];
    let Ok(httparse::Status::Complete((_, parsed))) = httparse::parse_headers(&input[..length], &mut slots) else {
        return Err(malformed("the trailers are malformed"));
    };
    let mut fields = Fields::default();
    parsed.iter().for_each(|field| fields.append(field.name, field.value));
    Ok(Some(Piece::End(length, fields)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Debug, PartialEq)]
    enum Ending {
        Complete { trailers: String, consumed: usize },
        Incomplete,
        Refused,
    }

    /// Feeds `input` in steps of `step` bytes.
    fn decode(input: &[u8], step: usize) -> (Vec<u8>, Ending) {
        let mut chunks = Chunks::default();
        let mut data = Vec::new();
        let mut at = 0;
        let mut arrived = 0;
        loop {
            match chunks.next(&input[at..arrived]) {
                Ok(Some(Piece::Framing(length))) => at += length,
                Ok(Some(Piece::Data(length))) => {
                    data.extend(&input[at..at + length]);
                    at += length;
                }
                Ok(Some(Piece::End(length, fields))) => {
                    let trailers = String::from_utf8_lossy(fields.as_h1()).into();
                    return (data, Ending::Complete { trailers, consumed: at + length });
                }
                Ok(None) if arrived == input.len() => return (data, Ending::Incomplete),
                Ok(None) => arrived = input.len().min(arrived.saturating_add(step)),
                Err(_) => return (data, Ending::Refused),
            }
        }
    }

    #[test]
    fn data_extensions_and_trailers_are_told_apart() {
        let body = b"2;a=\"b\"\r\nab\r\n00A \r\n0\r\n\r\n56789\r\n0\r\nSum: 1\r\n\r\nNEXT";
        let ending = Ending::Complete { trailers: "Sum: 1\r\n".into(), consumed: body.len() - 4 };
        assert_eq!(decode(body, 1), (b"ab0\r\n\r\n56789".to_vec(), ending));
    }

    #[test]
    fn what_parsers_disagree_on_is_refused() {
        let long = format!("1;{}\r\n", "x".repeat(MAX_SIZE_LINE));
        for body in [
            "\r\n\r\n",
            ";\r\n\r\n",
            " 1\r\na\r\n",
            "+1\r\na\r\n",
            "0x1\r\na\r\n",
            "1 1\r\na\r\n",
            "1\na\r\n",
            "1;x\ny\r\na\r\n",
            "1;x\ry\r\na\r\n",
            "1\r\nab\r\n",
            "1\r\na\n",
            "10000000000000001\r\n",
            "0\r\n\n",
            "0\r\nGET / HTTP/1.1\r\n\r\n",
            "0\r\na: 1\r\n b\r\n\r\n",
            &long,
        ] {
            assert_eq!(decode(body.as_bytes(), usize::MAX).1, Ending::Refused, "{body:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, ..ProptestConfig::default() })]

        #[test]
        fn where_the_bytes_are_cut_makes_no_difference(
            body in "(1\r\na\r\n|2;x\r\nab\r\n|0\r\n|a: b\r\n|\r\n|\r|\n|;| |1|f){0,8}",
            step in 1..6_usize,
        ) {
            prop_assert_eq!(decode(body.as_bytes(), step), decode(body.as_bytes(), usize::MAX));
        }
    }
}
