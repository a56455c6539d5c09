//! How much RAM the hypervisor's pool gets, beside the part of it that is in the image.

/// What every machine gives. With the image, that is under 4 MiB.
const BASE: u64 = 2 << 20;
/// The most that a machine gives for the size of its RAM.
const MOST_FOR_RAM: u64 = 256 << 20;
/// The least that is kept for MSIs. It holds the tables of all the LPIs that Linux can use.
const LEAST_FOR_MSIS: u64 = 1 << 20;
/// The guest's largest pages.
const UNIT: u64 = 64 << 10;

/// The bytes for a machine with this much RAM. Larger ones scatter sealed pages over more blocks, and each
/// such block needs tables.
pub fn for_ram(ram_size: u64) -> u64 {
    BASE + (ram_size / 1024).min(MOST_FOR_RAM) / UNIT * UNIT
}

/// The part of those bytes that only MSIs can use, so that modules cannot leave a new device without them.
pub fn for_msis(size: u64) -> u64 {
    (size / 4 / UNIT * UNIT).max(LEAST_FOR_MSIS)
}
