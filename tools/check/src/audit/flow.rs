//! Follows the registers from one way in, along every direct branch.
//!
//! It leaves a function only while an exception is fatal, for then its callees are part of one routine.
//! Anywhere else, the adversary chooses every argument and every result anyway.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use xomvisor_abi::call::HVC_KEYS_OFF;

use super::flaw::Flaw;
use super::step::Step;
use super::values::{ELR, Facts, SIGNED, SPSR, State, Value};
use super::{Layout, Text};
use crate::instruction::{FP, LR, X17, X18, field, is_jump, is_padding, signed, successors};

const ERET: u32 = 0xd69f_03e0;
/// The hypercall that stands in for it.
const RETURN_WITH_KEYS_OFF: u32 = 0xd400_0002 | (HVC_KEYS_OFF as u32) << 5;
/// A BL to the next instruction calls nothing. It fills the CPU's stack of predicted returns.
const CALL_NEXT: u32 = 0x9400_0001;

/// What one way in leads to.
#[derive(Default)]
pub struct Outcome {
    pub flaws: BTreeSet<(u64, Flaw)>,
    /// The addresses outside its function that it has followed a branch to.
    pub followed: BTreeSet<u64>,
    /// Those that it calls or jumps to in the ordinary way.
    pub called: BTreeSet<u64>,
    /// Its branches through a register, each with whether it can only go where constants say.
    pub indirect: Vec<(u64, bool)>,
}

/// An instruction, and the address to return to if a call has been followed to it.
type Node = (u64, Option<u64>);

struct Flow<'a> {
    text: &'a Text<'a>,
    layout: &'a Layout,
    function: Range<u64>,
    states: HashMap<Node, State>,
}

/// The state in which a function is called.
pub fn on_call(layout: &Layout) -> State {
    let mut state = unknown(layout);
    state.set(LR, Value::trusted(Facts::RETURN_ADDRESS));
    state
}

fn unknown(layout: &Layout) -> State {
    let mut state = State::new();
    if layout.has_exceptions {
        state.add_source(|register| register != LR && register != X18, Facts::EXPOSED);
    }
    state
}

/// Examines `function`, which is entered in this `state`.
pub fn examine(text: &Text, layout: &Layout, function: Range<u64>, state: State) -> Outcome {
    let mut flow = Flow { text, layout, function: function.clone(), states: HashMap::new() };
    flow.spread(function.start, state);
    // Only a table or a patched instruction leads to the rest. In code that has masked exceptions it is
    // an alternative, which comes after the instruction before it.
    for address in function.step_by(4).skip(1) {
        if flow.is_a_start(address) {
            let before = flow.states.get(&(address - 4, None)).filter(|state| state.is_masked);
            flow.spread(address, before.copied().unwrap_or_else(|| unknown(layout)));
        }
    }

    let mut outcome = Outcome::default();
    for (node, state) in &flow.states {
        flow.visit(*node, *state, &mut outcome);
    }
    // What was never signed cannot be authenticated, and one finding says so.
    if outcome.flaws.iter().any(|(_, flaw)| *flaw == Flaw::UnsignedLr) {
        outcome.flaws.retain(|(_, flaw)| *flaw != Flaw::UncheckedReturn);
    }
    outcome
}

impl Flow<'_> {
    /// Whether it is worth starting at an instruction that nothing has led to. A lone B is the far end
    /// of another function's conditional branch, or leads to code that is examined anyway.
    fn is_a_start(&self, address: u64) -> bool {
        let does_work = |word: u32| word >> 16 != 0 && !is_padding(word) && !is_jump(word);
        !self.states.contains_key(&(address, None))
            && self.text.word(address).is_some_and(does_work)
    }

    fn spread(&mut self, start: u64, state: State) {
        let mut pending = vec![((start, None), state)];
        while let Some((node, arriving)) = pending.pop() {
            let known = self.states.get(&node);
            let state = known.map_or(arriving, |known| known.join(&arriving));
            if known != Some(&state) {
                self.states.insert(node, state);
                pending
                    .extend(self.visit(node, state, &mut Outcome::default()).into_iter().flatten());
            }
        }
    }

    /// Applies one instruction, and returns those that can come next.
    fn visit(&self, node: Node, state: State, outcome: &mut Outcome) -> [Option<(Node, State)>; 2] {
        let (address, back) = node;
        let Some(word) = self.text.word(address) else { return [None, None] };
        let mut step = Step { layout: self.layout, address, word, state, flaws: Vec::new() };
        step.take_exception();

        let mut next = [None, None];
        match word {
            CALL_NEXT => {
                step.state.set(LR, Value::default());
                next[0] = self.go_on(&step, back, outcome);
            }
            _ if word & 0xfc00_0000 == 0x9400_0000 => next[0] = self.call(&mut step, back, outcome),
            _ if is_jump(word) => next[0] = self.jump(&mut step, back, outcome),
            // BLR, and those like it that authenticate.
            _ if word & 0xfee0_0000 == 0xd620_0000 => {
                call_unseen(&mut step);
                next[0] = self.go_on(&step, back, outcome);
            }
            // BR, and the same.
            _ if word & 0xfeff_f000 == 0xd61f_0000 => {
                let is_fixed = step.is_fatal() && step.state.get(field(word, 5, 5)).is_trusted();
                outcome.indirect.push((address, is_fixed));
                tail_call(&mut step);
            }
            _ if word & 0xffff_fc1f == 0xd65f_0000 => {
                let target = step.state.get(field(word, 5, 5));
                step.need_trusted(target, Facts::LOADED, Flaw::UncheckedReturn);
                match back {
                    Some(back) => next[0] = Some(((back, None), step.state)),
                    None => step.need_no_secrets(),
                }
            }
            // Linux's code for a CPU that starts returns to its caller this way.
            ERET if back.is_some() => {
                step.need_trusted(step.state.get(ELR), Facts::empty(), Flaw::TrustsExposed);
                next[0] = back.map(|back| ((back, None), step.state));
            }
            ERET => return_from_exception(&mut step),
            RETURN_WITH_KEYS_OFF => {}
            _ => match successors(word) {
                [Some(_), Some(distance)] => next = self.fork(&mut step, distance, back, outcome),
                [goes_on, _] => {
                    step.execute();
                    next[0] = goes_on.and_then(|_| self.go_on(&step, back, outcome));
                }
            },
        }
        outcome.flaws.extend(step.flaws.iter().map(|flaw| (address, *flaw)));
        next
    }

    /// The instruction at `target`, unless to go there is to leave for a function that is examined by itself.
    fn enter(
        &self,
        step: &Step,
        target: u64,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Option<(Node, State)> {
        let is_near = if self.function.contains(&step.address) {
            self.function.contains(&target)
        } else {
            self.text.function_at(step.address).contains(&target)
        };
        if !is_near && !step.is_fatal() {
            outcome.called.insert(target);
            return None;
        }
        if !is_near {
            outcome.followed.insert(target);
        }
        Some(((target, back), step.state))
    }

    fn go_on(
        &self,
        step: &Step,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Option<(Node, State)> {
        self.enter(step, step.address.wrapping_add(4), back, outcome)
    }

    /// B.cond, CBZ, TBZ and their opposites.
    fn fork(
        &self,
        step: &mut Step,
        distance: i64,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> [Option<(Node, State)>; 2] {
        let (word, register) = (step.word, field(step.word, 0, 5));
        let tests_register = word & 0x7c00_0000 == 0x3400_0000;
        if tests_register {
            step.state.look_at(register);
        }
        let target = step.address.wrapping_add_signed(4 * distance);
        let mut ways = [self.go_on(step, back, outcome), self.enter(step, target, back, outcome)];
        if ways.iter().any(Option::is_none) {
            leave(step);
        }
        for (index, way) in ways.iter_mut().enumerate() {
            let (Some((_, state)), is_taken) = (way, index == 1) else { continue };
            // On the way that CBZ or CBNZ takes for zero, the register holds nothing of the adversary's.
            if word & 0xfe00_0000 == 0xb400_0000 && is_taken == (field(word, 24, 1) == 0) {
                state.set(register, Value::default());
            }
            // The same for the way that B.EQ or B.NE takes for equality.
            let tests_equality = word & 0xff00_001e == 0x5400_0000;
            if let Some(signature) = state.compared.take() {
                if tests_equality && is_taken == (word & 1 == 0) {
                    state.vouch(signature);
                } else {
                    state.has_failed = true;
                }
            }
        }
        ways
    }

    fn jump(
        &self,
        step: &mut Step,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Option<(Node, State)> {
        let target = target_of(step);
        // In an object file, a branch to another symbol is to itself until it is linked.
        let next =
            if target == step.address { None } else { self.enter(step, target, back, outcome) };
        if next.is_none() {
            leave(step);
        }
        next
    }

    fn call(
        &self,
        step: &mut Step,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Option<(Node, State)> {
        let target = target_of(step);
        let is_guarded = step.state.is_marked()
            || self.layout.entry.contains(&target)
            || self.layout.setter.contains(&target);
        if step.is_fatal() && is_guarded && back.is_none() && target != step.address {
            step.state.set(LR, Value::default());
            outcome.followed.insert(target);
            return Some(((target, Some(step.address.wrapping_add(4))), step.state));
        }
        outcome.called.insert(target);
        call_unseen(step);
        self.go_on(step, back, outcome)
    }
}

/// Of B or BL.
fn target_of(step: &Step) -> u64 {
    step.address.wrapping_add_signed(signed(step.word, 0, 26) * 4)
}

/// The procedure call standard: results come in x0 and x1, and a callee keeps x19 to x29.
fn call_unseen(step: &mut Step) {
    step.need_no_secrets();
    step.need_kernel_key();
    let state = &mut step.state;
    for register in (0..=X18).chain([LR]) {
        state.set(register, Value::default());
    }
    state.add_source(|register| register <= 1, Facts::LOADED);
    state.add_source(|register| (19..=FP).contains(&register), Facts::SPILLED);
    if step.layout.has_exceptions {
        state.add_source(|register| register <= X17 || register > LR, Facts::EXPOSED);
    }
    state.is_masked = false;
}

/// A direct branch to another function, for which LR is surely the return address.
fn leave(step: &mut Step) {
    let address = step.state.get(LR);
    if !address.has(Facts::RESTORED) {
        step.need_trusted(address, Facts::empty(), Flaw::TrustsExposed);
    }
    tail_call(step);
}

/// The callee signs LR, or returns to it. A switch or a goto looks the same, and there LR may be anything.
fn tail_call(step: &mut Step) {
    let address = step.state.get(LR);
    if address.has(Facts::RESTORED) {
        step.flaws.push(Flaw::UncheckedReturn);
    } else if address.has(Facts::UNCHECKED) {
        step.flaws.push(Flaw::SignsUnchecked);
    } else if address.has(Facts::RETURN_ADDRESS) {
        step.need_trusted(address, Facts::empty(), Flaw::TrustsExposed);
    }
    step.need_no_secrets();
    if !step.is_fatal() {
        step.need_kernel_key();
    }
}

/// Unless it surely goes to EL0, all that a frame's signature covers must be trusted.
fn return_from_exception(step: &mut Step) {
    step.need_no_secrets();
    if !step.state.get(SPSR).has(Facts::FOR_EL0) {
        let mut words = SIGNED.into_iter().chain([ELR, SPSR]);
        if step.layout.has_exceptions && !words.all(|it| step.state.get(it).is_trusted()) {
            step.flaws.push(Flaw::TrustsExposed);
        }
        step.need_kernel_key();
    }
}
