//! The control pages of a GIC redistributor, through which a guest could aim LPI tables at any RAM.

/// GICR_CTLR.
pub const CTLR: u64 = 0x00;
/// GICR_CTLR.EnableLPIs.
pub const ENABLE_LPIS: u64 = 1;
/// GICR_TYPER.
pub const TYPER: u64 = 0x08;
/// GICR_TYPER.RVPEID. A Linux that sees it expects a GICv4.1's ITS, and the guest's is a GICv3's.
const RESIDENT_VPE_ID: u32 = 1 << 7;
const STATUSR: u64 = 0x10;
const WAKER: u64 = 0x14;
/// GICR_PROPBASER, which places the table of the LPIs' settings.
pub const PROPBASER: u64 = 0x70;
/// GICR_PENDBASER, which places the table of those that are pending.
pub const PENDBASER: u64 = 0x78;
const INVLPIR: u64 = 0xa0;
const INVALLR: u64 = 0xb0;
const SYNCR: u64 = 0xc0;

/// The most bits that an LPI's number may have, which is the most that Linux uses.
const ID_BITS: u64 = 16;
/// GICR_PROPBASER.IDbits, which is that number less one.
const ID_BITS_FIELD: u64 = 0x1f;
const FIRST_LPI: u64 = 8192;
/// The numbers that both tables have room for, at the sizes that [`table`] gives.
pub const LPIS: core::ops::Range<u64> = FIRST_LPI..1 << ID_BITS;

/// What a write to the first page does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// Nothing that concerns memory.
    Harmless,
    /// It places a table, as [`table`] says.
    PlacesTable,
    /// It has the redistributor start to use both tables.
    EnablesLpis,
}

/// Judges a write of `size` bytes at `offset` in that page, while GICR_CTLR is `control`.
pub fn judge(offset: u64, size: u64, value: u64, control: u64) -> Option<Write> {
    match (offset, size) {
        (CTLR, 4) if value & ENABLE_LPIS != 0 => Some(Write::EnablesLpis),
        (CTLR | STATUSR | WAKER, 4) | (INVLPIR | INVALLR, 8) => Some(Write::Harmless),
        // To move a table that is in use is UNPREDICTABLE.
        (PROPBASER | PENDBASER, 8) if control & ENABLE_LPIS == 0 => Some(Write::PlacesTable),
        _ => None,
    }
}

/// The address and the greatest size of the table that PROPBASER or PENDBASER places. `None` if `value`
/// asks for too many LPIs.
pub fn table(register: u64, value: u64) -> Option<(u64, u64)> {
    let numbers = 1 << ID_BITS;
    match register {
        PENDBASER => Some((value & 0x000f_ffff_ffff_0000, numbers / 8)),
        _ if value & ID_BITS_FIELD >= ID_BITS => None,
        _ => Some((value & 0x000f_ffff_ffff_f000, numbers - FIRST_LPI)),
    }
}

/// The bits of the word at `offset` in that page that the guest sees. With none, the word is not read.
pub fn visible_bits(offset: u64) -> u32 {
    match offset {
        TYPER => !RESIDENT_VPE_ID,
        CTLR..=WAKER | PROPBASER..0x80 | SYNCR => u32::MAX,
        _ => 0,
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
