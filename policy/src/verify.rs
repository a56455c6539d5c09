//! The verifier: which instructions may be in code that runs at EL1.
//!
//! The hypervisor runs it on the kernel at load and at lockdown, and on each module. `xomvisor check`
//! runs it on files. A64 instructions are aligned words and name their register in an immediate, so
//! looking at every word is exact: no path through the code can hide an access.

use core::fmt;

use crate::sysreg::SysReg;
use crate::trap::Gpr;

/// MRS and MSR (register) differ only in [`READ`].
const MOVE_MASK: u32 = 0xffd0_0000;
const MOVE: u32 = 0xd510_0000;
const READ: u32 = 1 << 21;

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
    /// It reads a key. No declaration excuses this.
    KeyRead,
    /// It writes a key.
    KeyWrite,
    /// It writes SCTLR_EL1.
    SctlrWrite,
    /// It writes VBAR_EL1.
    VbarWrite,
    /// It writes a debug control.
    DebugWrite,
}

impl Rule {
    /// A name that stays the same from release to release.
    pub fn name(self) -> &'static str {
        match self {
            Self::KeyRead => "key-read",
            Self::KeyWrite => "key-write",
            Self::SctlrWrite => "sctlr-write",
            Self::VbarWrite => "vbar-write",
            Self::DebugWrite => "debug-write",
        }
    }
}

/// An instruction that a rule covers. It displays as assembly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarded {
    /// The rule.
    pub rule: Rule,
    register: SysReg,
    gpr: Gpr,
}

impl Guarded {
    /// Decodes an instruction, if a rule covers it.
    #[inline]
    pub fn decode(word: u32) -> Option<Self> {
        if word & MOVE_MASK != MOVE {
            return None;
        }
        let register = SysReg((word >> 5) as u16);
        let rule = match (word & READ != 0, register) {
            (true, _) => register.key_half().map(|_| Rule::KeyRead)?,
            (_, SysReg::SCTLR_EL1) => Rule::SctlrWrite,
            (_, SysReg::VBAR_EL1) => Rule::VbarWrite,
            _ if register.key_half().is_some() => Rule::KeyWrite,
            _ if register.comparator().is_some() || DEBUG_CONTROLS.contains(&register) => {
                Rule::DebugWrite
            }
            _ => return None,
        };
        Some(Self { rule, register, gpr: (word & 31) as Gpr })
    }

    /// Decodes an instruction, if it must be rejected. `declared` says whether its place is a
    /// declared site.
    #[inline]
    pub fn rejected(word: u32, declared: impl FnOnce() -> bool) -> Option<Self> {
        Self::decode(word).filter(|guarded| guarded.rule == Rule::KeyRead || !declared())
    }
}

impl fmt::Display for Guarded {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let gpr = fmt::from_fn(|f| {
            if self.gpr == 31 { f.write_str("xzr") } else { write!(f, "x{}", self.gpr) }
        });
        match self.rule {
            Rule::KeyRead => write!(f, "mrs {gpr}, {}", self.register),
            _ => write!(f, "msr {}, {gpr}", self.register),
        }
    }
}

/// The rejected instructions in `code`, which starts at `start`, each with its place.
pub fn scan<'a>(
    code: &'a [u8],
    start: u64,
    declared: impl Fn(u64) -> bool + 'a,
) -> impl Iterator<Item = (u64, Guarded)> + 'a {
    code.as_chunks().0.iter().enumerate().filter_map(move |(index, word)| {
        let place = || start.wrapping_add(4 * index as u64);
        Guarded::rejected(u32::from_le_bytes(*word), || declared(place()))
            .map(|guarded| (place(), guarded))
    })
}
