//! The bytes of everything stored or sent: a format number, then bincode.
//!
//! bincode numbers enum variants by position and does not tag fields. Within one format, then, a variant may be added
//! at the end of an enum, and nothing else may change.

use std::io;

use bincode::config::{Config, standard};
use bincode::{Decode, Encode};

const FORMAT: u8 = 1;
/// The most that one record may take, encoded or decoded.
pub(crate) const MAX_BYTES: usize = 512 << 20;

fn config() -> impl Config {
    standard().with_limit::<MAX_BYTES>()
}

pub(crate) fn encode(value: &impl Encode) -> io::Result<Vec<u8>> {
    let mut bytes = vec![FORMAT];
    bincode::encode_into_std_write(value, &mut bytes, config()).map_err(io::Error::other)?;
    Ok(bytes)
}

pub(crate) fn decode<T: Decode<()>>(bytes: &[u8]) -> io::Result<T> {
    let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
    match bytes {
        [FORMAT, body @ ..] => match bincode::decode_from_slice(body, config()) {
            Ok((value, used)) if used == body.len() => Ok(value),
            Ok(_) => Err(invalid("a record has bytes left over".into())),
            Err(error) => Err(invalid(format!("a record is damaged, or from a later version of Covey: {error}"))),
        },
        [format, ..] => Err(invalid(format!("a record has format {format}, and this version reads format {FORMAT}"))),
        [] => Err(invalid("a record is empty".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::Request;

    #[test]
    fn what_a_later_version_writes_is_refused_and_never_misread() {
        let known = encode(&Request::ReadIndex).unwrap();
        assert!(matches!(decode(&known), Ok(Request::ReadIndex)));
        for (bytes, words) in [
            (vec![FORMAT + 1, known[1]], "has format 2"),
            (vec![FORMAT, 200], "later version"),
            ([&known[..], &[0]].concat(), "left over"),
        ] {
            assert!(decode::<Request>(&bytes).unwrap_err().to_string().contains(words));
        }
    }
}
