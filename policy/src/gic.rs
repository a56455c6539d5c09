//! The control pages of a GIC redistributor, through which a guest could aim LPI tables at any RAM.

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

/// GICR_VPROPBASER and GICR_VPENDBASER, in a GICv4's frame for virtual LPIs.
pub const VIRTUAL_TABLES: [u64; 2] = [0x70, 0x78];
/// In either: the redistributor uses the table.
pub const TABLE_VALID: u64 = 1 << 63;

/// Whether a 64-bit write at `offset` in that frame asks for no more than is so already. On a GICv4.1
/// Linux marks both tables as unused, even at EL1. No write to the frame is ever carried out.
pub fn ignores_virtual_write(offset: u64, value: u64) -> bool {
    VIRTUAL_TABLES.contains(&offset) && value & TABLE_VALID == 0
}
