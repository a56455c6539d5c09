//! The audit of a binary's use of pointer authentication.
//!
//! It follows values through each function's registers, along every direct branch. It does not
//! follow them into other functions, so it says nothing of where an argument came from.

use std::ops::Range;

use crate::instruction::{self, X16, X17, field, signed, successors};
use crate::values::{State, Value};

/// What the audit looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The return address is stored as it arrived.
    UnsignedLr,
    /// A value is signed that came from memory the adversary can write.
    SignsLoaded,
    /// What came of an authentication is signed again, before anything has shown that it passed. Without
    /// FEAT_FPAC that gives a signature which is one known bit away from a good one.
    SignsUnchecked,
    /// The return address comes back from memory, and is used without authentication.
    UncheckedReturn,
    /// A return address is authenticated that may lie in the lower half, where it needs fewer bits.
    LowReturn,
    /// SP, to which return addresses are bound, takes a value that was in writable memory.
    LoadedSp,
    /// A branch through a register does not authenticate, and is no switch that stays in its table.
    PlainBranch,
    /// One authenticates, but with a modifier that the adversary could choose, or for the lower half too.
    WeakBranch,
    /// A function pointer is signed that is no constant, and has not just been authenticated.
    SignsAddress,
    /// In code with one key: a signature could pass for one of another use, or a task's key is applied.
    WrongModifier,
}

impl Flaw {
    /// Every one.
    pub const ALL: [Self; 10] = [
        Self::UnsignedLr,
        Self::SignsLoaded,
        Self::SignsUnchecked,
        Self::UncheckedReturn,
        Self::LowReturn,
        Self::LoadedSp,
        Self::PlainBranch,
        Self::WeakBranch,
        Self::SignsAddress,
        Self::WrongModifier,
    ];

    /// A name that stays the same from release to release, and a description.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::UnsignedLr => ("unsigned-lr", "saves the return address unsigned"),
            Self::SignsLoaded => {
                ("signs-loaded", "signs a value loaded from writable memory, or a call's result")
            }
            Self::SignsUnchecked => {
                ("signs-unchecked", "signs a value whose authentication has not been checked")
            }
            Self::UncheckedReturn => {
                ("unchecked-return", "uses a return address from memory without authenticating it")
            }
            Self::LowReturn => {
                ("low-return", "accepts a return address in the lower half of the address space")
            }
            Self::LoadedSp => ("loaded-sp", "takes SP from writable memory"),
            Self::PlainBranch => {
                ("plain-branch", "branches through a register without authenticating")
            }
            Self::WeakBranch => (
                "weak-branch",
                "authenticates a branch for no fixed modifier, or in the lower half",
            ),
            Self::SignsAddress => ("signs-address", "signs a function's address that it was given"),
            Self::WrongModifier => {
                ("wrong-modifier", "uses a task's key, or a modifier that may be another use's")
            }
        }
    }
}

const FP: u32 = 29;
const LR: u32 = 30;
/// In the instructions that can write SP.
const SP: u32 = 31;

/// `sub x17, sp, x17`, by which the compiler wrapper checks the SP that it has in x16.
const COMPARE_WITH_SP: u32 = 0xcb31_63f1;

/// On the way that CBZ or CBNZ takes for zero, the register holds nothing of the adversary's.
fn knowing_branch(word: u32, taken: bool, mut state: State) -> State {
    if word & 0xfe00_0000 == 0xb400_0000 && taken == (field(word, 24, 1) == 0) {
        state.set(field(word, 0, 5), Value::empty());
    }
    state
}

/// Where an instruction is.
#[derive(Clone, Copy)]
struct Place<'a> {
    address: u64,
    function: &'a Range<u64>,
    rodata: &'a Range<u64>,
}

/// Applies one instruction to `state`.
fn step(word: u32, place: Place, state: &mut State) -> Option<Flaw> {
    let rd = field(word, 0, 5);
    match word {
        // PAC* and AUT* with a register, and then in the HINT space.
        _ if word & 0xffff_c000 == 0xdac1_0000 => {
            return apply_key(state, rd, field(word, 12, 1) == 0);
        }
        _ if word & 0xffff_f01f == 0xd503_201f => match field(word, 5, 7) {
            number @ (8 | 10 | 12 | 14) => return apply_key(state, X17, number < 12),
            number @ 24..=31 => return apply_key(state, LR, number < 28),
            // XPACLRI: the address is wanted for a report.
            7 => state.set(LR, state.get(LR).derived()),
            _ => {}
        },
        // XPACI and XPACD check nothing.
        _ if word & 0xffff_fbe0 == 0xdac1_43e0 => state.set(rd, state.get(rd).derived()),
        // MRS.
        _ if word & 0xfff0_0000 == 0xd530_0000 => state.set(rd, Value::empty()),
        _ if word & 0x1c00_0000 == 0x1400_0000 => return branch(word, place, state),
        _ if word & 0x0e00_0000 == 0x0800_0000 => return access_memory(word, state),
        _ if word & 0x1c00_0000 == 0x1000_0000 => {
            return compute_with_immediate(word, place, state);
        }
        _ if word & 0x0e00_0000 == 0x0a00_0000 => return compute_with_registers(word, state),
        _ => {}
    }
    None
}

fn apply_key(state: &mut State, register: u32, signs: bool) -> Option<Flaw> {
    let value = state.get(register);
    state.set(register, if signs { Value::empty() } else { Value::UNCHECKED });
    match signs {
        true if value.contains(Value::LOADED) => Some(Flaw::SignsLoaded),
        true => value.contains(Value::UNCHECKED).then_some(Flaw::SignsUnchecked),
        false => {
            let is_return = register == LR || value.contains(Value::RESTORED);
            (is_return && !value.contains(Value::UPPER_HALF)).then_some(Flaw::LowReturn)
        }
    }
}

fn branch(word: u32, place: Place, state: &mut State) -> Option<Flaw> {
    let target = place.address.wrapping_add_signed(signed(word, 0, 26) * 4);
    // In an object file, a branch to another symbol is to itself until it is linked.
    let leaves = !place.function.contains(&target) || target == place.address;
    match word {
        // A BL to the next instruction calls nothing. It fills the CPU's stack of predicted returns.
        0x9400_0001 => state.set(LR, Value::empty()),
        // BL and BLR.
        _ if word & 0xfc00_0000 == 0x9400_0000 || word & 0xfee0_0000 == 0xd620_0000 => call(state),
        // RET.
        _ if word & 0xffff_fc1f == 0xd65f_0000 => {
            let address = state.get(field(word, 5, 5));
            return address.contains(Value::LOADED).then_some(Flaw::UncheckedReturn);
        }
        // A tail call, by B, BR or BRAA. The callee signs LR, or returns to it.
        _ if word & 0xfc00_0000 == 0x1400_0000 && leaves || word & 0xfeff_f000 == 0xd61f_0000 => {
            let address = state.get(LR);
            if address.contains(Value::RESTORED) {
                return Some(Flaw::UncheckedReturn);
            }
            return address.contains(Value::UNCHECKED).then_some(Flaw::SignsUnchecked);
        }
        // CBZ, CBNZ, TBZ and TBNZ.
        _ if word & 0x7c00_0000 == 0x3400_0000 => state.look_at(field(word, 0, 5)),
        _ => {}
    }
    None
}

/// The procedure call standard: results come in x0 and x1, and a callee keeps x19 to x29.
fn call(state: &mut State) {
    for register in 0..=LR {
        let value = match register {
            0 | 1 => Value::LOADED,
            19..=FP => state.get(register) | Value::SPILLED,
            _ => Value::empty(),
        };
        state.set(register, value);
    }
}

fn set_sp(value: Value) -> Option<Flaw> {
    value.intersects(Value::LOADED | Value::SPILLED).then_some(Flaw::LoadedSp)
}

fn compute_with_immediate(word: u32, place: Place, state: &mut State) -> Option<Flaw> {
    let (rd, rn) = (field(word, 0, 5), field(word, 5, 5));
    let source = state.get(rn);
    let is_arithmetic = word & 0x1f80_0000 == 0x1100_0000;
    let is_logical = word & 0x1f80_0000 == 0x1200_0000;
    let sets_flags =
        is_arithmetic && field(word, 29, 1) == 1 || is_logical && field(word, 29, 2) == 3;
    match word {
        // ADRP, or ADR.
        _ if word & 0x1f00_0000 == 0x1000_0000 => {
            let pages = signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2));
            let page = (place.address & !0xfff).wrapping_add_signed(pages << 12);
            let is_constant = word >> 31 != 0 && place.rodata.contains(&page);
            state.set(rd, if is_constant { Value::CONSTANT } else { Value::empty() });
        }
        // MOVK, then MOVZ and MOVN.
        _ if word & 0x7f80_0000 == 0x7280_0000 => {}
        _ if word & 0x1f80_0000 == 0x1280_0000 => state.set(rd, Value::empty()),
        // ORR with bit 55 alone.
        _ if word & 0xffff_fc00 == 0xb249_0000 => state.set(rd, source | Value::UPPER_HALF),
        _ if rd == SP && sets_flags => state.look_at(rn),
        _ if rd == SP && (is_arithmetic || is_logical) => return set_sp(source),
        _ => state.set(rd, source.derived()),
    }
    None
}

fn compute_with_registers(word: u32, state: &mut State) -> Option<Flaw> {
    let [rd, rn, ra, rm] = [0, 5, 10, 16].map(|low| field(word, low, 5));
    let has_one_source = word & 0x5fe0_0000 == 0x5ac0_0000;
    let (first, second) = (state.get(rn), state.get(if has_one_source { rn } else { rm }));
    let taints = (first | second) & Value::TAINTS;
    match word {
        COMPARE_WITH_SP => {
            [X16, X17].into_iter().for_each(|register| state.set(register, Value::empty()))
        }
        // MOV (register).
        _ if word & 0xffe0_ffe0 == 0xaa00_03e0 => state.set(rd, second),
        // ADD and SUB with an extended register, which can write SP.
        _ if word & 0x3fe0_001f == 0x0b20_001f => return set_sp(taints),
        // CCMP and CCMN write only flags, and so does what has XZR for its result.
        _ if word & 0x1fe0_0000 == 0x1a40_0000 => state.look_at(rn),
        _ if rd == SP => [rn, rm].into_iter().for_each(|register| state.look_at(register)),
        _ => {
            // ADD and UMADDL may index a constant table.
            let table = match word {
                _ if word & 0xff00_0000 == 0x8b00_0000 => first | second,
                _ if word & 0xff60_8000 == 0x9b20_0000 => state.get(ra),
                _ => Value::empty(),
            };
            state.set(rd, taints | table & Value::CONSTANT);
        }
    }
    None
}

/// A load or store of general-purpose registers.
fn access_memory(word: u32, state: &mut State) -> Option<Flaw> {
    let (first, base) = (field(word, 0, 5), field(word, 5, 5));
    let (is_pair, is_literal) = (field(word, 28, 2) == 0b10, word & 0x3b00_0000 == 0x1800_0000);
    let is_atomic = word & 0x3f20_0c00 == 0x3820_0000;
    let is_load = is_literal
        || is_atomic
        || field(word, 22, if field(word, 28, 1) == 0 { 1 } else { 2 }) != 0;
    let is_prefetch = word & 0xfec0_0000 == 0xf880_0000 && !is_atomic;
    if is_prefetch {
        return None;
    }
    if !is_literal {
        state.look_at(base);
    }
    let second = is_pair.then(|| field(word, 10, 5));
    let mut registers = [first].into_iter().chain(second);
    if !is_load {
        let is_unsigned = state.get(LR).contains(Value::RETURN_ADDRESS);
        return (is_unsigned && registers.any(|register| register == LR))
            .then_some(Flaw::UnsignedLr);
    }
    let is_constant = is_literal || state.get(base).contains(Value::CONSTANT);
    let value = if is_constant { Value::empty() } else { Value::LOADED };
    registers.for_each(|register| state.set(register, value));
    if (first, second) == (FP, Some(LR)) {
        state.set(LR, value | Value::RESTORED);
    }
    None
}

/// The flaws in the function that `code` holds, each with its address.
pub fn function(code: &[u8], address: u64, rodata: &Range<u64>) -> Vec<(u64, Flaw)> {
    let words = instruction::words(code);
    let function = &(address..address.saturating_add(code.len() as u64));
    let place =
        |index: usize| Place { address: address.wrapping_add(4 * index as u64), function, rodata };
    let mut states: Vec<Option<State>> = vec![None; words.len()];
    // What only a jump table leads to starts with nothing known.
    for start in 0..words.len() {
        let mut initial = State::default();
        initial.set(LR, if start == 0 { Value::RETURN_ADDRESS } else { Value::empty() });
        let mut pending = vec![(start, initial)];
        pending.retain(|_| states[start].is_none());
        while let Some((index, arriving)) = pending.pop() {
            let Some(known) = states.get_mut(index) else { continue };
            let mut state = known.map_or(arriving, |known| known.join(arriving));
            if known.replace(state) != Some(state) {
                step(words[index], place(index), &mut state);
                for (taken, distance) in successors(words[index]).into_iter().enumerate() {
                    let next =
                        distance.and_then(|distance| index.checked_add_signed(distance as isize));
                    pending.extend(
                        next.map(|next| (next, knowing_branch(words[index], taken == 1, state))),
                    );
                }
            }
        }
    }
    let flaw = |index: usize| {
        Some((place(index).address, step(words[index], place(index), &mut states[index]?)?))
    };
    let mut flaws: Vec<_> = (0..words.len()).filter_map(flaw).collect();
    // What was never signed cannot be authenticated, and one finding says so.
    if flaws.iter().any(|(_, flaw)| *flaw == Flaw::UnsignedLr) {
        flaws.retain(|(_, flaw)| *flaw != Flaw::UncheckedReturn);
    }
    flaws
}
