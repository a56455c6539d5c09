//! The GICv3 redistributor's control page, through which a guest could aim LPI tables at any RAM.

/// GICR_CTLR.
pub const CTLR: u64 = 0x00;
/// GICR_CTLR.EnableLPIs.
pub const ENABLE_LPIS: u32 = 1;
const STATUSR: u64 = 0x10;
const WAKER: u64 = 0x14;

/// Whether a 32-bit write at `offset` in the page may pass.
pub fn allows_write(offset: u64, value: u32) -> bool {
    match offset {
        CTLR => value & ENABLE_LPIS == 0,
        STATUSR | WAKER => true,
        _ => false,
    }
}
