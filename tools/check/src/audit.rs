//! The audit of a binary's use of pointer authentication.
//!
//! It follows values through each function's registers, along every direct branch. It does not
//! follow them into other functions, so it says nothing of where an argument came from.

use std::ops::Range;

/// What the audit looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The return address is stored as it arrived.
    UnsignedLr,
    /// A value is signed that came from memory the adversary can write.
    SignsLoaded,
}

impl Flaw {
    /// A name that stays the same from release to release, and a description.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::UnsignedLr => ("unsigned-lr", "saves the return address unsigned"),
            Self::SignsLoaded => ("signs-loaded", "signs a value loaded from writable memory"),
        }
    }
}

const LR: u32 = 30;
const X17: u32 = 17;
/// x0 to x18, and LR.
const CALL_CLOBBERED: u32 = 0x4007_ffff;

/// What is known of a register's value.
#[derive(Clone, Copy, Default)]
struct Value {
    loaded: bool,
    return_address: bool,
    /// It points into read-only memory.
    constant: bool,
}

/// The same for all registers, a bit for each. Register 31 is never anything.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct State {
    loaded: u32,
    return_address: u32,
    constant: u32,
}

impl State {
    fn get(self, register: u32) -> Value {
        let has = |set: u32| set >> register & 1 != 0;
        Value {
            loaded: has(self.loaded),
            return_address: has(self.return_address),
            constant: has(self.constant),
        }
    }

    fn set(&mut self, register: u32, value: Value) {
        let put = |set: u32, member: bool| {
            set & !(1 << register) | u32::from(member && register != 31) << register
        };
        *self = Self {
            loaded: put(self.loaded, value.loaded),
            return_address: put(self.return_address, value.return_address),
            constant: put(self.constant, value.constant),
        };
    }

    /// Where two paths meet, the worse case holds.
    fn join(self, other: Self) -> Self {
        Self {
            loaded: self.loaded | other.loaded,
            return_address: self.return_address | other.return_address,
            constant: self.constant & other.constant,
        }
    }
}

fn field(word: u32, low: u32, bits: u32) -> u32 {
    word >> low & ((1 << bits) - 1)
}

fn signed(word: u32, low: u32, bits: u32) -> i64 {
    i64::from((word << (32 - low - bits)).cast_signed() >> (32 - bits))
}

/// The distances, in instructions, to where control can go next within the function.
fn successors(word: u32) -> [Option<i64>; 2] {
    match word {
        _ if word & 0xfc00_0000 == 0x1400_0000 => [Some(signed(word, 0, 26)), None],
        // B.cond, then CBZ and CBNZ, then TBZ and TBNZ.
        _ if word & 0xff00_0000 == 0x5400_0000 || word & 0x7e00_0000 == 0x3400_0000 => {
            [Some(1), Some(signed(word, 5, 19))]
        }
        _ if word & 0x7e00_0000 == 0x3600_0000 => [Some(1), Some(signed(word, 5, 14))],
        // BR, RET and ERET, then UDF.
        _ if word & 0xfe20_0000 == 0xd600_0000 || word >> 16 == 0 => [None, None],
        _ => [Some(1), None],
    }
}

/// On the way that CBZ or CBNZ takes for zero, the register holds nothing of the adversary's.
fn knowing_branch(word: u32, taken: bool, mut state: State) -> State {
    if word & 0xfe00_0000 == 0xb400_0000 && taken == (field(word, 24, 1) == 0) {
        state.set(field(word, 0, 5), Value::default());
    }
    state
}

/// Applies one instruction to `state`.
fn step(word: u32, address: u64, rodata: &Range<u64>, state: &mut State) -> Option<Flaw> {
    let [rd, rn, rm] = [0, 5, 16].map(|low| field(word, low, 5));
    let derived = |from: Value| Value { return_address: false, ..from };
    match word {
        // PAC* and AUT* with a register.
        _ if word & 0xffff_c000 == 0xdac1_0000 => {
            return apply_key(state, rd, field(word, 12, 1) == 0);
        }
        _ if word & 0xffff_f01f == 0xd503_201f => match field(word, 5, 7) {
            number @ (8 | 10 | 12 | 14) => return apply_key(state, X17, number < 12),
            number @ 24..=31 => return apply_key(state, LR, number < 28),
            // XPACLRI: the address is wanted for a report.
            7 => state.set(LR, derived(state.get(LR))),
            _ => {}
        },
        // XPACI and XPACD check nothing.
        _ if word & 0xffff_fbe0 == 0xdac1_43e0 => state.set(rd, derived(state.get(rd))),
        // BL and BLR.
        _ if word & 0xfc00_0000 == 0x9400_0000 || word & 0xfee0_0000 == 0xd620_0000 => {
            (0..31)
                .filter(|register| CALL_CLOBBERED >> register & 1 != 0)
                .for_each(|register| state.set(register, Value::default()));
        }
        _ if word & 0x0e00_0000 == 0x0800_0000 => return access_memory(word, state),
        // ADRP, or ADR.
        _ if word & 0x1f00_0000 == 0x1000_0000 => {
            let page = (address & !0xfff).wrapping_add_signed(
                (signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2))) << 12,
            );
            state.set(
                rd,
                Value { constant: word >> 31 != 0 && rodata.contains(&page), ..Value::default() },
            );
        }
        // MOVK, then MOVZ and MOVN, then MRS.
        _ if word & 0x7f80_0000 == 0x7280_0000 => {}
        _ if word & 0x1f80_0000 == 0x1280_0000 || word & 0xfff0_0000 == 0xd530_0000 => {
            state.set(rd, Value::default())
        }
        // MOV (register).
        _ if word & 0xffe0_ffe0 == 0xaa00_03e0 => state.set(rd, state.get(rm)),
        // Data processing with an immediate.
        _ if word & 0x1c00_0000 == 0x1000_0000 => state.set(rd, derived(state.get(rn))),
        // CCMP and CCMN write only flags. The rest is data processing with registers.
        _ if word & 0x1fe0_0000 == 0x1a40_0000 => {}
        _ if word & 0x0e00_0000 == 0x0a00_0000 => {
            let second = state.get(if word & 0x5fe0_0000 == 0x5ac0_0000 { rn } else { rm });
            let first = state.get(rn);
            // ADD and UMADDL may index a constant table.
            let constant = word & 0xff00_0000 == 0x8b00_0000 && (first.constant || second.constant)
                || word & 0xff60_8000 == 0x9b20_0000 && state.get(field(word, 10, 5)).constant;
            state.set(
                rd,
                Value { loaded: first.loaded || second.loaded, return_address: false, constant },
            );
        }
        _ => {}
    }
    None
}

fn apply_key(state: &mut State, register: u32, signs: bool) -> Option<Flaw> {
    let flaw = (signs && state.get(register).loaded).then_some(Flaw::SignsLoaded);
    state.set(register, Value::default());
    flaw
}

/// A load or store of general-purpose registers.
fn access_memory(word: u32, state: &mut State) -> Option<Flaw> {
    let (first, base) = (field(word, 0, 5), field(word, 5, 5));
    let (is_pair, is_literal) = (field(word, 28, 2) == 0b10, word & 0x3b00_0000 == 0x1800_0000);
    let is_atomic = word & 0x3f20_0c00 == 0x3820_0000;
    let is_load = is_literal
        || is_atomic
        || field(word, 22, if field(word, 28, 1) == 0 { 1 } else { 2 }) != 0;
    let registers = [Some(first), is_pair.then(|| field(word, 10, 5))].into_iter().flatten();
    if !is_load {
        return registers
            .into_iter()
            .any(|register| register == LR && state.get(LR).return_address)
            .then_some(Flaw::UnsignedLr);
    }
    let is_prefetch = word & 0xfec0_0000 == 0xf880_0000 && !is_atomic;
    let value = Value { loaded: !is_literal && !state.get(base).constant, ..Value::default() };
    registers.filter(|_| !is_prefetch).for_each(|register| state.set(register, value));
    None
}

/// The flaws in the function that `code` holds, each with its address.
pub fn function(code: &[u8], address: u64, rodata: &Range<u64>) -> Vec<(u64, Flaw)> {
    let words: Vec<_> = code.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let place = |index: usize| address.wrapping_add(4 * index as u64);
    let mut states: Vec<Option<State>> = vec![None; words.len()];
    // What only a jump table leads to starts with nothing known.
    for start in 0..words.len() {
        let mut pending = vec![(
            start,
            State { return_address: u32::from(start == 0) << LR, ..State::default() },
        )];
        pending.retain(|_| states[start].is_none());
        while let Some((index, arriving)) = pending.pop() {
            let Some(known) = states.get_mut(index) else { continue };
            let mut state = known.map_or(arriving, |known| known.join(arriving));
            if known.replace(state) != Some(state) {
                step(words[index], place(index), rodata, &mut state);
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
        Some((place(index), step(words[index], place(index), rodata, &mut states[index]?)?))
    };
    (0..words.len()).filter_map(flaw).collect()
}
