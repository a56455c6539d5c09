//! The verifier: which instructions may be in code that runs at EL1.
//!
//! The hypervisor runs it on the kernel at load and at lockdown, and on each module. `xomvisor check`
//! runs it on files. A64 instructions are aligned words and name their register in an immediate, so
//! looking at every word is exact: no path through the code can hide an access.

use core::fmt;

use xomvisor_abi::descriptor::FIRST_VERSION;

use crate::sysreg::SysReg;
use crate::trap::Gpr;

/// What all system instructions have in common: MRS and MSR, and SYS and SYSL, whose op0 is 1.
const SYSTEM_MASK: u32 = 0xffc0_0000;
const SYSTEM: u32 = 0xd500_0000;
/// Set in MRS and SYSL.
const READ: u32 = 1 << 21;
/// The low bit of op0. Hints and barriers, which are most system instructions, have an op0 of 0.
const OP0_LOW: u32 = 1 << 19;

const DEBUG_CONTROLS: [SysReg; 8] = [
    SysReg::MDCCINT_EL1,
    SysReg::MDSCR_EL1,
    SysReg::MDSELR_EL1,
    SysReg::MDSTEPOP_EL1,
    SysReg::OSECCR_EL1,
    SysReg::OSLAR_EL1,
    SysReg::OSDLR_EL1,
    SysReg::DBGPRCR_EL1,
];

/// What an instruction does wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// It reads a key.
    KeyRead,
    /// It writes a key.
    KeyWrite,
    /// It writes SCTLR_EL1.
    SctlrWrite,
    /// It writes VBAR_EL1.
    VbarWrite,
    /// It writes a debug control.
    DebugWrite,
    /// It uses an implementation-defined register or operation, or writes ACTLR_EL1.
    ImplementationDefined,
}

impl Rule {
    /// Whether it holds for the code of a kernel whose descriptor has this version. One of the first
    /// version may have drivers for other makers' CPUs. They never run, and would trap if they did.
    pub fn binds_kernel(self, version: u32) -> bool {
        self != Self::ImplementationDefined || version > FIRST_VERSION
    }
}

/// An instruction that a rule covers. It displays as assembly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarded {
    /// The rule.
    pub rule: Rule,
    register: SysReg,
    gpr: Gpr,
    reads: bool,
}

impl Guarded {
    /// Decodes an instruction, if a rule covers it.
    #[inline]
    pub fn decode(word: u32) -> Option<Self> {
        if word & SYSTEM_MASK != SYSTEM {
            return None;
        }
        let register = SysReg((word >> 5) as u16);
        let reads = word & READ != 0;
        let rule = match (reads, register) {
            _ if register.is_implementation_defined() => Rule::ImplementationDefined,
            (true, _) if register.key_half().is_some() => Rule::KeyRead,
            (true, _) => return None,
            (_, SysReg::SCTLR_EL1) => Rule::SctlrWrite,
            (_, SysReg::VBAR_EL1) => Rule::VbarWrite,
            (_, SysReg::ACTLR_EL1) => Rule::ImplementationDefined,
            _ if register.key_half().is_some() => Rule::KeyWrite,
            _ if register.comparator().is_some() || DEBUG_CONTROLS.contains(&register) => {
                Rule::DebugWrite
            }
            _ => return None,
        };
        Some(Self { rule, register, gpr: (word & 31) as Gpr, reads })
    }

    /// Decodes an instruction, if it must be rejected. `declared` says whether its place is a
    /// declared site.
    #[inline]
    pub fn rejected(word: u32, declared: impl FnOnce() -> bool) -> Option<Self> {
        let guarded = Self::decode(word)?;
        let can_be_excused = !matches!(guarded.rule, Rule::KeyRead | Rule::ImplementationDefined);
        if can_be_excused && declared() {
            return None;
        }
        Some(guarded)
    }
}

impl fmt::Display for Guarded {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let gpr = fmt::from_fn(|f| {
            if self.gpr == 31 { f.write_str("xzr") } else { write!(f, "x{}", self.gpr) }
        });
        match (self.reads, self.register.parts()) {
            (true, [1, op1, crn, crm, op2]) => {
                write!(f, "sysl {gpr}, #{op1}, c{crn}, c{crm}, #{op2}")
            }
            (false, [1, op1, crn, crm, op2]) => {
                write!(f, "sys #{op1}, c{crn}, c{crm}, #{op2}, {gpr}")
            }
            (true, _) => write!(f, "mrs {gpr}, {}", self.register),
            (false, _) => write!(f, "msr {}, {gpr}", self.register),
        }
    }
}

/// Sixteen instructions, two to a word.
type Block = [u64; 8];

/// Whether a block may hold a guarded instruction. Nearly all do not, and need no closer look.
///
/// This compares the top halves of four instructions at once, without their top bits: adding to a
/// lane carries into that bit unless the lane is equal.
fn is_suspect(block: &Block) -> bool {
    const LANES: u64 = 0x0001_0001_0001_0001;
    const LOW_BITS: u64 = 0x7fff * LANES;
    const MASK: u64 = (((SYSTEM_MASK | OP0_LOW) >> 16) as u64 * LANES) & LOW_BITS;
    const WANTED: u64 = (((SYSTEM | OP0_LOW) >> 16) as u64 * LANES) & LOW_BITS;
    const OP0_LOW_BITS: u64 = (OP0_LOW >> 16) as u64 * LANES;
    const TOP_HALVES: u64 = 0xffff_0000_ffff_0000;
    let mut differ = u64::MAX;
    for [first, second] in block.as_chunks().0 {
        let halves = u64::from_le(*first) & TOP_HALVES | (u64::from_le(*second) & TOP_HALVES) >> 16;
        // Any op0 but 0 now has its low bit set.
        let folded = halves | halves >> 1 & OP0_LOW_BITS;
        differ &= (folded & MASK ^ WANTED).wrapping_add(LOW_BITS);
    }
    differ | LOW_BITS != u64::MAX
}

/// The size of the blocks at the start of `code` that hold no guarded instruction. EL2 can load whole
/// words only where they are aligned, so elsewhere it is zero.
fn harmless_size(code: &[u8]) -> usize {
    let ([], blocks, _) = bytemuck::pod_align_to::<u8, Block>(code) else { return 0 };
    let holds_one = |block: &Block| {
        let words = bytemuck::cast_ref::<Block, [u32; 16]>(block);
        is_suspect(block) && words.iter().any(|word| Guarded::decode(u32::from_le(*word)).is_some())
    };
    blocks.iter().position(holds_one).unwrap_or(blocks.len()) * size_of::<Block>()
}

/// The rejected instructions in `code`, which starts at `start`, each with its place.
pub fn scan<'a>(
    code: &'a [u8],
    start: u64,
    declared: impl Fn(u64) -> bool + 'a,
) -> impl Iterator<Item = (u64, Guarded)> + 'a {
    let mut offset = 0;
    core::iter::from_fn(move || {
        loop {
            if offset % size_of::<Block>() == 0 {
                offset += harmless_size(code.get(offset..)?);
            }
            let word = u32::from_le_bytes(*code.get(offset..)?.first_chunk()?);
            let place = start.wrapping_add(offset as u64);
            offset += 4;
            if let Some(guarded) = Guarded::rejected(word, || declared(place)) {
                return Some((place, guarded));
            }
        }
    })
}

#[cfg(test)]
#[path = "../tests/filter/mod.rs"]
mod tests;
