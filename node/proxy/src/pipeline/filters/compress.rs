//! Compresses a response as it streams.

use std::io::{self, Write};
use std::mem::take;
use std::pin::pin;
use std::task::Poll;

use covey_config::{Coding, Compress, FilterAction};
use futures_util::poll;
use http::StatusCode;

use super::{items, vary};
use crate::message::{Fields, Frame, Name, ResponseHead, Source};
use crate::pipeline::Call;

/// 256 KiB, which bounds the memory of each response.
const WINDOW_BITS: u32 = 18;

pub(super) enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

/// Without an encoder, it passes its source on as it is.
pub(super) struct Compressed<S> {
    source: S,
    encoder: Option<Encoder>,
    /// Whether the encoder holds data back that the client could be reading.
    is_behind: bool,
    trailers: Option<Frame>,
}

/// If the response is to be compressed, makes its head say so.
pub(super) fn negotiate(call: &Call<'_>, action: &FilterAction, head: &mut ResponseHead) -> Option<Encoder> {
    let FilterAction::Compress(settings) = action else { return None };
    if !is_compressible(settings, head) {
        return None;
    }
    vary(&mut head.fields, "Accept-Encoding");
    let coding = preferred(&settings.codings, &call.request.fields)
        .filter(|_| head.body.in_response(&call.request.method, head.status).follows)?;
    let encoder = Encoder::new(coding, settings.level).ok()?;
    head.body.length = None;
    head.fields.append("Content-Encoding", coding.name());
    head.fields.remove_named("Accept-Ranges");
    if let Some(weak) = head.fields.find("ETag").filter(|tag| !tag.starts_with(b"W/")).map(|tag| [b"W/", tag].concat())
    {
        head.fields.set("ETag", weak);
    }
    Some(encoder)
}

fn is_compressible(settings: &Compress, head: &ResponseHead) -> bool {
    let content_type =
        String::from_utf8_lossy(head.fields.get(Name::ContentType).unwrap_or_default()).to_ascii_lowercase();
    let media_type = content_type.split(';').next().unwrap_or_default().trim();
    let covers = |listed: &String| match (listed.strip_prefix('*'), listed.strip_suffix('*')) {
        (Some(end), _) => media_type.ends_with(end),
        (_, Some(start)) => media_type.starts_with(start),
        _ => media_type == listed,
    };
    settings.content_types.iter().any(covers)
        && head.body.length.is_none_or(|length| length >= settings.min_size)
        && !(head.is_stream()
            || head.status == StatusCode::PARTIAL_CONTENT
            || head.fields.find("Content-Encoding").is_some())
        && !items(&head.fields, "Cache-Control").any(|item| item.eq_ignore_ascii_case("no-transform"))
}

/// The one that the client likes best, and of those the first of ours.
fn preferred(ours: &[Coding], request: &Fields) -> Option<Coding> {
    let liking = |name: &str| {
        items(request, "Accept-Encoding").find_map(|item| {
            let (coding, weight) = item.split_once(';').unwrap_or((item, "q=1"));
            let weight = weight.trim().get(2..).and_then(|number| number.parse::<f32>().ok()).unwrap_or(0.0);
            coding.trim().eq_ignore_ascii_case(name).then_some(weight)
        })
    };
    let liked = ours.iter().filter_map(|&coding| Some((liking(coding.name()).or_else(|| liking("*"))?, coding)));
    liked.filter(|(weight, _)| *weight > 0.0).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, coding)| coding)
}

impl Encoder {
    fn new(coding: Coding, level: u32) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => Self::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level))),
            Coding::Brotli => Self::Brotli(brotli::CompressorWriter::new(Vec::new(), 4096, level, WINDOW_BITS).into()),
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), level as i32)?;
                encoder.window_log(WINDOW_BITS)?;
                Self::Zstd(encoder)
            }
        })
    }

    /// Gives the output that is ready after `work`.
    fn step(&mut self, work: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(encoder) => work(encoder).map(|()| take(encoder.get_mut())),
            Self::Brotli(encoder) => work(encoder).map(|()| take(encoder.get_mut())),
            Self::Zstd(encoder) => work(encoder).map(|()| take(encoder.get_mut())),
        }
    }

    fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(encoder) => encoder.finish(),
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}

impl<S> Compressed<S> {
    pub fn new(source: S, encoder: Option<Encoder>) -> Self {
        Self { source, encoder, is_behind: false, trailers: None }
    }
}

impl<S: Source> Source for Compressed<S> {
    async fn next(&mut self) -> io::Result<Frame> {
        while let Some(encoder) = &mut self.encoder {
            let mut next = pin!(self.source.next());
            let frame = match poll!(next.as_mut()) {
                Poll::Ready(frame) => frame?,
                // A response that comes in pieces must reach the client in pieces.
                Poll::Pending if take(&mut self.is_behind) => {
                    return Ok(Frame::Data(encoder.step(|sink| sink.flush())?.into()));
                }
                Poll::Pending => next.await?,
            };
            let mut output = encoder.step(|sink| sink.write_all(frame.data()))?;
            self.is_behind |= !frame.data().is_empty();
            if let Some(encoder) = self.encoder.take_if(|_| frame.is_final()) {
                output.extend(encoder.finish()?);
                self.trailers = Some(frame).filter(|frame| matches!(frame, Frame::Trailers(_)));
                return Ok(if self.trailers.is_some() {
                    Frame::Data(output.into())
                } else {
                    Frame::Last(output.into())
                });
            }
            if !output.is_empty() {
                return Ok(Frame::Data(output.into()));
            }
        }
        match self.trailers.take() {
            Some(trailers) => Ok(trailers),
            None => self.source.next().await,
        }
    }
}
