//! The bytes of a trace: counted, decompressed and decoded, by what they are and not by name.

use std::io::{self, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use indicatif::ProgressBar;

use super::error::Problem;

pub(super) type Bytes<'a> = Box<dyn Read + 'a>;

/// Enough for every magic number, and to tell text from binary records.
const HEAD: u64 = 4096;
/// A log that was rotated and then downloaded is compressed twice; an archive can hold itself.
const MAX_LAYERS: usize = 3;
/// What `zstd --long=31` needs, or `--long=30` where addresses have 32 bits.
const ZSTD_WINDOW_LOG: u32 = if usize::BITS > 32 { 31 } else { 30 };

/// Decompressed content, with its beginning at hand.
pub(super) struct Source<'a> {
    pub head: Vec<u8>,
    pub compression: Option<&'static str>,
    rest: Bytes<'a>,
}

impl<'a> Source<'a> {
    pub fn open(
        input: impl Read + 'a,
        consumed: Arc<AtomicU64>,
        progress: Option<ProgressBar>,
    ) -> Result<Self, Problem> {
        let mut source = Self::peek(Box::new(Counted { input, consumed, progress }), None)?;
        for _ in 0..MAX_LAYERS {
            let (name, input): (_, Bytes) = match source.head[..] {
                [0x1f, 0x8b, 8, ..] | [0x1f, 0x8b] => {
                    ("gzip", Box::new(flate2::bufread::MultiGzDecoder::new(source.buffered())))
                }
                // The second is a skippable frame, with which pzstd starts.
                [0x28, 0xb5, 0x2f, 0xfd, ..]
                | [0x28, 0xb5]
                | [0x28, 0xb5, 0x2f]
                | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                    let mut decoder = zstd::Decoder::with_buffer(source.buffered())?;
                    decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                    ("zstd", Box::new(decoder))
                }
                [0xfd, b'7', b'z', ..] | [0xfd, b'7'] => {
                    let input = source.buffered();
                    ("xz", Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(input)))
                }
                _ => break,
            };
            source = Self::peek(Box::new(Archive { name, input }), Some(name))?;
        }
        Ok(source)
    }

    fn peek(mut rest: Bytes<'a>, compression: Option<&'static str>) -> io::Result<Self> {
        let mut head = Vec::new();
        rest.by_ref().take(HEAD).read_to_end(&mut head)?;
        if (head.len() as u64) < HEAD {
            // A terminal would wait for its end of input a second time.
            rest = Box::new(io::empty());
        }
        Ok(Self { head, compression, rest })
    }

    /// An eighth of random bytes are controls. A stray one in text is left to the row that has it.
    pub fn is_binary(&self) -> bool {
        self.head.iter().filter(|&&byte| is_control(byte)).count() > 1 + self.head.len() / 25
    }

    /// Whether it is binary, and no text in a wide encoding or file of another known kind.
    pub fn is_unknown_binary(&self) -> bool {
        let is_wide =
            Encoding::for_bom(&self.head).is_some() || unmarked_utf16(&self.head).is_some();
        self.is_binary() && !is_wide && foreign(&self.head).is_none()
    }

    pub fn buffered(self) -> BufReader<Bytes<'a>> {
        BufReader::with_capacity(1 << 16, Box::new(Cursor::new(self.head).chain(self.rest)))
    }

    /// The content as text, and the encoding that it is converted from, if any.
    pub fn text(
        self,
        asked: Option<&'static Encoding>,
    ) -> Result<(Bytes<'a>, Option<&'static Encoding>), Problem> {
        if let Some(what) = foreign(&self.head) {
            return Err(Problem::NotATrace(format!("it is {what}")));
        }
        let marked = Encoding::for_bom(&self.head).map(|(encoding, _)| encoding);
        let encoding = marked.or(asked).or_else(|| unmarked_utf16(&self.head));
        if encoding.is_none() && self.is_binary() {
            return Err(Problem::NotATrace(
                "it is binary data of no known kind (if it is a trace, pass --format \
                 oracle-general or cache2k; if it is text, name its --encoding)"
                    .into(),
            ));
        }
        let bytes = Cursor::new(self.head).chain(self.rest);
        Ok(match encoding.filter(|&encoding| encoding != UTF_8) {
            None => (Box::new(bytes), None),
            encoding => {
                let mut builder = encoding_rs_io::DecodeReaderBytesBuilder::new();
                (Box::new(builder.encoding(encoding).build(bytes)), encoding)
            }
        })
    }
}

/// Files that people mistake for a trace, and what to do with each.
fn foreign(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'P', b'K', 3, 4, ..] => "a zip archive or a workbook: unzip it, or save it as CSV",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "a workbook: save it as CSV",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "compressed with bzip2: pipe it from bzcat",
        [0x04, 0x22, 0x4d, 0x18, ..] => "compressed with lz4: pipe it from lz4cat",
        [b'7', b'z', 0xbc, 0xaf, ..] => "a 7z archive: unpack it",
        [b'P', b'A', b'R', b'1', 0x15, ..] => "a Parquet file: export it as CSV",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32 text: save it as UTF-8",
        _ if matches!(head.get(257..263), Some(b"ustar\0" | b"ustar ")) && head.contains(&0) => {
            "a tar archive: unpack it, or pipe it from `tar -xOf`"
        }
        _ if head.starts_with(b"version https://git-lfs") => {
            "a Git LFS pointer: fetch the file with `git lfs pull`"
        }
        _ if [&b"<!doctype html"[..], b"<html>", b"<html ", b"<?xml "].iter().any(|tag| {
            head.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag))
        }) =>
        {
            "an HTML or XML page, perhaps from a failed download"
        }
        _ => return None,
    })
}

fn is_control(byte: u8) -> bool {
    matches!(byte, 0..=8 | 0x0e..=0x19 | 0x1c..=0x1e)
}

/// UTF-16 with no mark shows as mostly ASCII, with a zero beside each character.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head.as_chunks::<2>();
    let fits = |decode: fn([u8; 2]) -> u16| {
        let narrow = || units.iter().filter_map(|&unit| u8::try_from(decode(unit)).ok());
        narrow().count() * 2 > units.len() && !narrow().any(is_control)
    };
    if fits(u16::from_le_bytes) {
        Some(UTF_16LE)
    } else {
        fits(u16::from_be_bytes).then_some(UTF_16BE)
    }
}

struct Counted<R> {
    input: R,
    consumed: Arc<AtomicU64>,
    progress: Option<ProgressBar>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.consumed.fetch_add(count as u64, Relaxed);
        self.progress.iter().for_each(|bar| bar.inc(count as u64));
        Ok(count)
    }
}

/// Puts a decompressor's terse errors into the user's words.
struct Archive<'a> {
    name: &'static str,
    input: Bytes<'a>,
}

impl Read for Archive<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).map_err(|error| {
            if error.kind() == io::ErrorKind::Interrupted || error.raw_os_error().is_some() {
                return error;
            }
            io::Error::other(format!(
                "the {} archive is truncated or damaged ({error}); copy or download it again",
                self.name
            ))
        })
    }
}
