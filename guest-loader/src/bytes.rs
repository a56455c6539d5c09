//! Reading little-endian fields from a file that may be too short.

pub fn bytes_at<const N: usize>(file: &[u8], offset: usize) -> Option<&[u8; N]> {
    file.get(offset..)?.first_chunk()
}

pub fn u32_at(file: &[u8], offset: usize) -> Option<u32> {
    bytes_at(file, offset).copied().map(u32::from_le_bytes)
}

pub fn u64_at(file: &[u8], offset: usize) -> Option<u64> {
    bytes_at(file, offset).copied().map(u64::from_le_bytes)
}
