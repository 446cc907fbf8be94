//! The stored form of a response's header.
//!
//! Pingora serialises a header as its HTTP/1 text in a zstd frame. For a short header, compression
//! saves few bytes, while its Huffman tables must be built for each miss and again for each hit. So
//! a short header is put into the frame as it is (a raw block of RFC 8878, 3.1.1.2), and is parsed
//! straight from there. Pingora's own decoder reads such a frame like any other.
//!
//! ```text
//! head:       length of freshness (4) | freshness | frame
//! raw frame:  FRAME_START (6) | block header (3) | HTTP/1 text
//! ```

use std::mem;
use std::sync::LazyLock;

use bytes::Bytes;
use http::StatusCode;
use pingora_cache::CacheMeta;
use pingora_error::{ErrorType, OkOrErr, Result};
use pingora_http::{ResponseHeader, header_value_from_raw};

/// zstd's magic number, no options, and the smallest window.
const FRAME_START: [u8; 6] = [0x28, 0xb5, 0x2f, 0xfd, 0, 0];
/// The longest text that is stored uncompressed. No block may exceed the frame's window of 1 KiB.
const LONGEST_RAW: usize = 1024;
/// The fields that are parsed on the stack. A header with more is left to Pingora's decoder.
const MOST_FIELDS: usize = 32;
/// Room for `Age`, `Cache-Status`, `X-Cache` and `Connection`, which every hit adds.
const ADDED_FIELDS: usize = 4;

/// Pingora reads and writes a freshness only together with a header. This frame of a header with no
/// fields stands in for the real one.
static BLANK_FRAME: LazyLock<Vec<u8>> = LazyLock::new(|| raw_frame(b"HTTP/1.1 200 OK\r\n\r\n"));

/// A response's header and freshness, in Pingora's two serialised parts after the first's length.
#[derive(Clone)]
pub struct Head(pub(super) Bytes);

impl Head {
    /// The meta is borrowed mutably only to set its header aside for a moment.
    pub fn of(meta: &mut CacheMeta) -> Result<Self> {
        let text = text_of(meta.response_header());
        let (freshness, frame) = match text.len() {
            ..=LONGEST_RAW => (freshness_of(meta)?, raw_frame(&text)),
            _ => meta.serialize()?,
        };
        Ok(Self([&(freshness.len() as u32).to_le_bytes()[..], &freshness, &frame].concat().into()))
    }

    pub(super) fn meta(&self) -> Result<CacheMeta> {
        let parts = self
            .0
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
        let (freshness, frame) = parts.or_err(ErrorType::InternalError, "a head is too short")?;
        let Some(header) = raw_text(frame).and_then(parse) else {
            return CacheMeta::deserialize(freshness, frame);
        };
        let mut meta = CacheMeta::deserialize(freshness, &BLANK_FRAME)?;
        *meta.response_header_mut() = header;
        Ok(meta)
    }
}

/// Serialises a meta's freshness, without having Pingora compress its header.
fn freshness_of(meta: &mut CacheMeta) -> Result<Vec<u8>> {
    let blank = ResponseHeader::build_no_case(StatusCode::OK, Some(0))?;
    let header = mem::replace(meta.response_header_mut(), blank);
    let parts = meta.serialize();
    *meta.response_header_mut() = header;
    Ok(parts?.0)
}

fn text_of(header: &ResponseHeader) -> Vec<u8> {
    let mut text = Vec::with_capacity(LONGEST_RAW);
    let reason = header.status.canonical_reason().unwrap_or_default();
    for part in ["HTTP/1.1 ", header.status.as_str(), " ", reason, "\r\n"] {
        text.extend_from_slice(part.as_bytes());
    }
    header.header_to_h1_wire(&mut text);
    text.extend_from_slice(b"\r\n");
    text
}

/// From the lowest bit: 1 for the frame's last block, 00 for a raw one, and the block's length.
fn block_header(length: usize) -> [u8; 3] {
    let [low, middle, high, _] = ((length as u32) << 3 | 1).to_le_bytes();
    [low, middle, high]
}

fn raw_frame(text: &[u8]) -> Vec<u8> {
    [&FRAME_START[..], &block_header(text.len()), text].concat()
}

/// The text in a frame, unless the frame is compressed.
fn raw_text(frame: &[u8]) -> Option<&[u8]> {
    let (block, text) = frame.strip_prefix(&FRAME_START)?.split_first_chunk()?;
    (*block == block_header(text.len())).then_some(text)
}

/// All names and values share one copy of the text, where Pingora would allocate for each. The copy
/// is the request's own, so that threads do not contend for a popular object's reference count.
fn parse(text: &[u8]) -> Option<ResponseHeader> {
    let (text, mut fields) = (Bytes::copy_from_slice(text), [httparse::EMPTY_HEADER; MOST_FIELDS]);
    let mut parsed = httparse::Response::new(&mut fields);
    parsed.parse(&text).ok().filter(httparse::Status::is_complete)?;
    let room = parsed.headers.len() + ADDED_FIELDS;
    let mut header = ResponseHeader::build(parsed.code?, Some(room)).ok()?;
    for field in parsed.headers.iter() {
        let value = header_value_from_raw(text.slice_ref(field.value));
        header.append_header(text.slice_ref(field.name.as_bytes()), value).ok()?;
    }
    Some(header)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;

    /// Has odd fields, then `count` plain ones, and then one of `padding` bytes.
    fn meta_with(status: u16, count: usize, padding: usize) -> CacheMeta {
        let mut header = ResponseHeader::build(status, None).unwrap();
        let odd: [(_, &[u8]); 4] = [("eTAG", b"\"\xff\""), ("A", b""), ("B", b" b\t"), ("a", b"2")];
        for (name, value) in odd {
            header.append_header(name, value).unwrap();
        }
        for index in 0..count {
            header.append_header(format!("F{index}"), index).unwrap();
        }
        header.append_header("Padding", "p".repeat(padding)).unwrap();
        let now = SystemTime::now();
        let mut meta = CacheMeta::new(now + Duration::from_secs(9), now, 2, 3, header);
        meta.set_epoch_override(now - Duration::from_secs(4));
        meta.set_variance([5; 16]);
        meta
    }

    #[test]
    fn a_head_reads_as_pingoras_own_form_does_through_either_decoder() {
        let sizes = (0..1100).map(|padding| (0, padding)).chain((0..200).map(|count| (count, 0)));
        for ((count, padding), status) in sizes.zip([200, 404, 299].into_iter().cycle()) {
            let mut meta = meta_with(status, count, padding);
            let (freshness, compressed) = meta.serialize().unwrap();
            let head = Head::of(&mut meta).unwrap();
            assert_eq!(meta.serialize().unwrap(), (freshness.clone(), compressed.clone()));

            let frame = &head.0[4 + freshness.len()..];
            let is_short = text_of(meta.response_header()).len() <= LONGEST_RAW;
            assert_eq!(raw_text(frame).is_some(), is_short);
            let expected = CacheMeta::deserialize(&freshness, &compressed).unwrap();
            for read in [head.meta(), CacheMeta::deserialize(&freshness, frame)] {
                assert_eq!(read.unwrap().serialize().unwrap(), expected.serialize().unwrap());
            }
        }
    }
}
