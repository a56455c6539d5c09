//! The encodings of the A64 instructions that the audit tells apart.

/// The instructions whose bits under `mask` are `bits`.
#[derive(Clone, Copy)]
pub struct Encoding {
    mask: u32,
    bits: u32,
}

impl Encoding {
    pub const fn new(mask: u32, bits: u32) -> Self {
        Self { mask, bits }
    }

    pub fn matches(self, word: u32) -> bool {
        word & self.mask == self.bits
    }
}

// Branches and exceptions.

pub const B: Encoding = Encoding::new(0xfc00_0000, 0x1400_0000);
pub const BL: Encoding = Encoding::new(0xfc00_0000, 0x9400_0000);
/// B.cond.
pub const B_COND: Encoding = Encoding::new(0xff00_0000, 0x5400_0000);
/// B.EQ and B.NE.
pub const B_EQ_OR_NE: Encoding = Encoding::new(0xff00_001e, 0x5400_0000);
pub const CBZ_OR_CBNZ: Encoding = Encoding::new(0x7e00_0000, 0x3400_0000);
/// The same, of a 64-bit register.
pub const CBZ_OR_CBNZ_64: Encoding = Encoding::new(0xfe00_0000, 0xb400_0000);
pub const TBZ_OR_TBNZ: Encoding = Encoding::new(0x7e00_0000, 0x3600_0000);
/// CBZ, CBNZ, TBZ and TBNZ.
pub const BRANCH_ON_REGISTER: Encoding = Encoding::new(0x7c00_0000, 0x3400_0000);
/// BLR, and those like it that authenticate.
pub const ANY_BLR: Encoding = Encoding::new(0xfee0_0000, 0xd620_0000);
/// BR, and those like it that authenticate.
pub const ANY_BR: Encoding = Encoding::new(0xfeff_f000, 0xd61f_0000);
/// BR and BLR, which do not authenticate.
pub const BR_OR_BLR: Encoding = Encoding::new(0xffdf_fc1f, 0xd61f_0000);
/// BRAA and BLRAA, and their forms for IB and for a modifier of zero.
pub const AUTHENTICATING_BRANCH: Encoding = Encoding::new(0xfedf_f800, 0xd61f_0800);
/// Among those, BRAA and BLRAA themselves.
pub const WITH_IA_AND_MODIFIER: Encoding = Encoding::new(0x0100_0400, 0x0100_0000);
/// RET, to any register.
pub const RET: Encoding = Encoding::new(0xffff_fc1f, 0xd65f_0000);
/// BR, RET and ERET.
pub const BR_RET_OR_ERET: Encoding = Encoding::new(0xfe20_0000, 0xd600_0000);
pub const UDF: Encoding = Encoding::new(0xffff_0000, 0x0000_0000);
pub const BRK: Encoding = Encoding::new(0xffe0_001f, 0xd420_0000);
pub const HVC_OR_SMC: Encoding = Encoding::new(0xffe0_001e, 0xd400_0002);

// Pointer authentication.

/// PAC* and AUT* that name their registers.
pub const PAC_OR_AUT: Encoding = Encoding::new(0xffff_c000, 0xdac1_0000);
/// Only the PAC* among them.
pub const PAC: Encoding = Encoding::new(0xffff_d000, 0xdac1_0000);
/// Only the AUT* among them.
pub const AUT: Encoding = Encoding::new(0xffff_d000, 0xdac1_1000);
pub const PACIA: Encoding = Encoding::new(0xffff_fc00, 0xdac1_0000);
pub const AUTIA: Encoding = Encoding::new(0xffff_fc00, 0xdac1_1000);
/// The four in the HINT space that work on x17.
pub const PAC_OR_AUT_1716: Encoding = Encoding::new(0xffff_ff3f, 0xd503_211f);
/// AUTIA1716 and AUTIB1716.
pub const AUT_1716: Encoding = Encoding::new(0xffff_ffbf, 0xd503_219f);
/// The eight in the HINT space that work on LR.
pub const PAC_OR_AUT_LR: Encoding = Encoding::new(0xffff_ff1f, 0xd503_231f);
/// Only the AUT* among them.
pub const AUT_LR: Encoding = Encoding::new(0xffff_ff9f, 0xd503_239f);
/// XPACI and XPACD.
pub const XPAC: Encoding = Encoding::new(0xffff_fbe0, 0xdac1_43e0);
pub const RETAA_OR_RETAB: Encoding = Encoding::new(0xffff_fbff, 0xd65f_0bff);
pub const LDRAA_OR_LDRAB: Encoding = Encoding::new(0xff20_0400, 0xf820_0400);

// System instructions.

/// The whole HINT space.
pub const HINT: Encoding = Encoding::new(0xffff_f01f, 0xd503_201f);
/// DSB, ISB and their like.
pub const BARRIER: Encoding = Encoding::new(0xffff_f01f, 0xd503_301f);
/// `msr daifclr`.
pub const MSR_DAIFCLR: Encoding = Encoding::new(0xffff_f0ff, 0xd503_40ff);
pub const MRS: Encoding = Encoding::new(0xfff0_0000, 0xd530_0000);
/// MSR from a register.
pub const MSR: Encoding = Encoding::new(0xfff0_0000, 0xd510_0000);
/// SYS, such as DC and TLBI.
pub const SYS: Encoding = Encoding::new(0xfff8_0000, 0xd508_0000);

// Computing with an immediate.

/// The whole group.
pub const WITH_IMMEDIATE: Encoding = Encoding::new(0x1c00_0000, 0x1000_0000);
pub const ADR_OR_ADRP: Encoding = Encoding::new(0x1f00_0000, 0x1000_0000);
/// ADD, ADDS, SUB and SUBS.
pub const ARITHMETIC_IMMEDIATE: Encoding = Encoding::new(0x1f80_0000, 0x1100_0000);
/// A 64-bit ADD, with no shift.
pub const ADD_IMMEDIATE_64: Encoding = Encoding::new(0xffc0_0000, 0x9100_0000);
/// AND, ANDS, ORR and EOR.
pub const LOGICAL_IMMEDIATE: Encoding = Encoding::new(0x1f80_0000, 0x1200_0000);
/// A 64-bit AND.
pub const AND_IMMEDIATE_64: Encoding = Encoding::new(0xff80_0000, 0x9200_0000);
/// One that clears bits 0 to 3, which in a saved PSTATE name the mode.
pub const AND_CLEARING_LOW_4_BITS: Encoding = Encoding::new(0xffff_fc00, 0x927c_ec00);
/// ORR with bit 55 alone, which marks the upper half of the address space.
pub const ORR_BIT_55: Encoding = Encoding::new(0xffff_fc00, 0xb249_0000);
/// MOVN, MOVZ and MOVK.
pub const MOVE_WIDE: Encoding = Encoding::new(0x1f80_0000, 0x1280_0000);
pub const MOVZ: Encoding = Encoding::new(0x7f80_0000, 0x5280_0000);
/// A 64-bit MOVZ.
pub const MOVZ_64: Encoding = Encoding::new(0xff80_0000, 0xd280_0000);
/// The same, with no shift.
pub const MOVZ_64_AT_0: Encoding = Encoding::new(0xffe0_0000, 0xd280_0000);
/// MOVZ of x0.
pub const MOVZ_X0: Encoding = Encoding::new(0xff80_001f, 0xd280_0000);
pub const MOVK: Encoding = Encoding::new(0x7f80_0000, 0x7280_0000);
/// A 32-bit MOVK, with no shift.
pub const MOVK_32_AT_0: Encoding = Encoding::new(0xffe0_0000, 0x7280_0000);
/// The same, at bit 16.
pub const MOVK_32_AT_16: Encoding = Encoding::new(0xffe0_0000, 0x72a0_0000);
/// MOVK of the top 16 bits.
pub const MOVK_AT_48: Encoding = Encoding::new(0xffe0_0000, 0xf2e0_0000);
/// MOVK of x0.
pub const MOVK_X0: Encoding = Encoding::new(0xff80_001f, 0xf280_0000);
/// BFM, such as BFI.
pub const BFM: Encoding = Encoding::new(0x7f80_0000, 0x3300_0000);
pub const EXTR: Encoding = Encoding::new(0x7f80_0000, 0x1380_0000);

// Computing with registers.

/// The whole group.
pub const WITH_REGISTERS: Encoding = Encoding::new(0x0e00_0000, 0x0a00_0000);
/// A 64-bit MOV from one register to another.
pub const MOV_REGISTER: Encoding = Encoding::new(0xffe0_ffe0, 0xaa00_03e0);
/// Those with one source, such as REV.
pub const ONE_SOURCE: Encoding = Encoding::new(0x5fe0_0000, 0x5ac0_0000);
/// Those with three, such as UMADDL.
pub const THREE_SOURCES: Encoding = Encoding::new(0x1f00_0000, 0x1b00_0000);
/// A 64-bit ADD.
pub const ADD_REGISTER_64: Encoding = Encoding::new(0xff00_0000, 0x8b00_0000);
/// A 64-bit SUBS with no shift, such as CMP.
pub const SUBS_REGISTER_64: Encoding = Encoding::new(0xffe0_fc00, 0xeb00_0000);
/// ADD and SUB with an extended register, whose result goes to SP.
pub const ADD_OR_SUB_INTO_SP: Encoding = Encoding::new(0x3fe0_001f, 0x0b20_001f);
pub const CCMP_OR_CCMN: Encoding = Encoding::new(0x1fe0_0000, 0x1a40_0000);

// Loads and stores.

/// The whole group, for any kind of register.
pub const LOAD_OR_STORE: Encoding = Encoding::new(0x0a00_0000, 0x0800_0000);
/// A load from an address relative to the instruction's own.
pub const LOAD_LITERAL: Encoding = Encoding::new(0x3b00_0000, 0x1800_0000);
/// LDR, LDRH and LDRB with an unsigned offset.
pub const LOAD_AT_OFFSET: Encoding = Encoding::new(0x3fc0_0000, 0x3940_0000);
/// `ldur wN, [xM, #-4]`.
pub const LOAD_WORD_BEFORE: Encoding = Encoding::new(0xffff_fc00, 0xb85f_c000);
/// One that adds an index register to its base.
pub const REGISTER_OFFSET: Encoding = Encoding::new(0x3f20_0c00, 0x3820_0800);
/// The exclusive and ordered ones, and CAS.
pub const EXCLUSIVE: Encoding = Encoding::new(0x3f00_0000, 0x0800_0000);
/// Among those, the ones for a pair of registers.
pub const EXCLUSIVE_PAIR: Encoding = Encoding::new(0x80a0_0000, 0x8020_0000);
/// LDADD, SWP and their like.
pub const ATOMIC: Encoding = Encoding::new(0x3f20_0c00, 0x3820_0000);
/// PRFM and PRFUM, and some [`ATOMIC`] ones.
pub const PREFETCH_OR_ATOMIC: Encoding = Encoding::new(0xfec0_0000, 0xf880_0000);

// The vector units.

/// The groups of SVE and SME, with the reserved one.
pub const SVE_OR_SME: Encoding = Encoding::new(0x1a00_0000, 0x0000_0000);
/// The group that computes with Advanced SIMD and floating point.
pub const SIMD_OR_FP: Encoding = Encoding::new(0x0e00_0000, 0x0e00_0000);
/// FMOV to a general-purpose register.
pub const FMOV_TO_GENERAL: Encoding = Encoding::new(0x7f37_fc00, 0x1e26_0000);
pub const UMOV_OR_SMOV: Encoding = Encoding::new(0xbfe0_ec00, 0x0e00_2c00);
