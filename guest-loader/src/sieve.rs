//! What every guarded instruction has, byte by byte, so that a vector unit can skip the rest of a kernel.

/// The bytes that a sieve takes at once.
pub const BLOCK: usize = 64;
/// The last byte of a system instruction.
pub const TOP_BYTE: u8 = 0xd5;
/// In the byte before that. Hints and barriers have neither bit.
pub const OP0_BITS: u8 = 0x18;
/// By the top half of the second byte, which is CRn: whether any guarded register has it.
pub static WATCHED_CRN: [u8; 16] = [!0, !0, !0, 0, 0, 0, 0, 0, 0, 0, 0, !0, !0, 0, 0, !0];

/// Returns the size of some whole blocks at the start of the code, in which no instruction has all three.
pub type Sieve = fn(&[u8]) -> usize;
