//! Tests on the bare-metal guest, which can try anything and sees the exact fault.

mod isolation;
mod keys;
mod lock;
mod power;
mod violations;

// The syndromes that the guest must see.
const UNDEFINED: u64 = 0x0200_0000;
const SVC: u64 = 0x5600_0000;
const READ_DENIED: u64 = 0x9600_000f;
const WRITE_DENIED: u64 = 0x9600_004f;
const FETCH_DENIED: u64 = 0x8600_000f;
/// An external abort, which is what a user address or EL0 gets.
const READ_ABORTED: u64 = 0x9600_0010;
const USER_READ_ABORTED: u64 = 0x9200_0010;
const USER_FETCH_ABORTED: u64 = 0x8200_0010;

const RET: u32 = 0xd65f_03c0;
