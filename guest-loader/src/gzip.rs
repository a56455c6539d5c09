//! Image.gz.

use alloc::boxed::Box;

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

use crate::bytes::u32_at;
use crate::image::{self, Error};

const MAGIC: &[u8] = b"\x1f\x8b\x08";
const FLAG_HEADER_CRC: u8 = 2;
const FLAG_EXTRA: u8 = 4;
const FLAG_NAME: u8 = 8;
const FLAG_COMMENT: u8 = 16;

/// Enough of a file to say what it is.
const HEAD_SIZE: usize = 1024;

const CUT: Error = Error::Gzip("is cut short");
const DAMAGED: Error = Error::Gzip("is damaged");

/// A compressed file that starts as an Image does.
pub struct Compressed<'a> {
    stream: &'a [u8],
    /// The most that it may decompress to, which its Image header gives.
    pub size_bound: u64,
}

impl<'a> Compressed<'a> {
    /// `None` if the file is not gzip.
    pub fn open(file: &'a [u8]) -> Result<Option<Self>, Error> {
        if !file.starts_with(MAGIC) {
            return Ok(None);
        }
        let stream = after_header(file).ok_or(CUT)?;
        let mut head = alloc::vec![0; HEAD_SIZE];
        let written = inflate(stream, &mut head)?.written;
        Ok(Some(Self { stream, size_bound: image::size_bound(&head[..written])? }))
    }

    /// Decompresses it into `out`, which has `size_bound` bytes, and returns its size.
    pub fn unpack(&self, out: &mut [u8]) -> Result<usize, Error> {
        let Inflated { is_finished, read, written } = inflate(self.stream, out)?;
        if !is_finished {
            return Err(Error::Gzip("holds more than the kernel's header says"));
        }
        let checksum = u32_at(self.stream, read).ok_or(CUT)?;
        if checksum != crc32fast::hash(&out[..written]) {
            return Err(DAMAGED);
        }
        Ok(written)
    }
}

fn after_header(file: &[u8]) -> Option<&[u8]> {
    let flags = *file.get(3)?;
    let mut rest = file.get(10..)?;
    if flags & FLAG_EXTRA != 0 {
        let length = usize::from(u16::from_le_bytes(*rest.first_chunk()?));
        rest = rest.get(2 + length..)?;
    }
    for text in [FLAG_NAME, FLAG_COMMENT] {
        if flags & text != 0 {
            let length = rest.iter().position(|byte| *byte == 0)?;
            rest = &rest[length + 1..];
        }
    }
    if flags & FLAG_HEADER_CRC != 0 {
        rest = rest.get(2..)?;
    }
    Some(rest)
}

/// How far decompression came, in bytes.
struct Inflated {
    /// Whether the stream ended before the room for its output did.
    is_finished: bool,
    read: usize,
    written: usize,
}

fn inflate(stream: &[u8], out: &mut [u8]) -> Result<Inflated, Error> {
    let mut state = Box::<DecompressorOxide>::default();
    let (status, read, written) =
        decompress(&mut state, stream, out, 0, TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF);
    match status {
        TINFLStatus::Done => Ok(Inflated { is_finished: true, read, written }),
        TINFLStatus::HasMoreOutput => Ok(Inflated { is_finished: false, read, written }),
        TINFLStatus::FailedCannotMakeProgress => Err(CUT),
        _ => Err(DAMAGED),
    }
}
