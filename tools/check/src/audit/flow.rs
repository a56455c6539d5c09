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
use crate::a64;
use crate::instruction::{
    FP, HVC_0, LR, X17, X18, field, is_jump, is_padding, rd_of, rn_of, signed, successors,
};

const ERET: u32 = 0xd69f_03e0;
/// The hypercall that stands in for it.
const RETURN_WITH_KEYS_OFF: u32 = HVC_0 | (HVC_KEYS_OFF as u32) << 5;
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

/// An instruction that can come next, and the state in which it would run.
type Way = (Node, State);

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
        let does_work = |word: u32| !a64::UDF.matches(word) && !is_padding(word) && !is_jump(word);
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
                // Flaws are collected later, once the states have settled.
                pending.extend(self.visit(node, state, &mut Outcome::default()));
            }
        }
    }

    /// Applies one instruction, and returns those that can come next.
    fn visit(&self, node: Node, state: State, outcome: &mut Outcome) -> Vec<Way> {
        let (address, back) = node;
        let Some(word) = self.text.word(address) else { return Vec::new() };
        let mut step = Step { layout: self.layout, address, word, state, flaws: Vec::new() };
        step.take_exception();

        let successors = successors(word);
        let mut ways = Vec::new();
        if successors.goes_on
            && let Some(distance) = successors.branch
        {
            ways = self.fork(&mut step, distance, back, outcome);
        } else if let Some(way) = self.advance(&mut step, back, outcome) {
            ways.push(way);
        }
        outcome.flaws.extend(step.flaws.iter().map(|flaw| (address, *flaw)));
        ways
    }

    /// Applies any instruction but a conditional branch, and returns the one that comes next.
    fn advance(&self, step: &mut Step, back: Option<u64>, outcome: &mut Outcome) -> Option<Way> {
        let word = step.word;
        match word {
            CALL_NEXT => {
                step.state.set(LR, Value::default());
                self.go_on(step, back, outcome)
            }
            _ if a64::BL.matches(word) => self.call(step, back, outcome),
            _ if is_jump(word) => self.jump(step, back, outcome),
            _ if a64::ANY_BLR.matches(word) => {
                call_unseen(step);
                self.go_on(step, back, outcome)
            }
            _ if a64::ANY_BR.matches(word) => {
                let is_fixed = step.is_fatal() && step.state.get(rn_of(word)).is_trusted();
                outcome.indirect.push((step.address, is_fixed));
                tail_call(step);
                None
            }
            _ if a64::RET.matches(word) => {
                let target = step.state.get(rn_of(word));
                step.need_trusted(target, Facts::LOADED, Flaw::UncheckedReturn);
                let Some(back) = back else {
                    step.need_no_secrets();
                    return None;
                };
                Some(((back, None), step.state))
            }
            ERET => {
                let Some(back) = back else {
                    return_from_exception(step);
                    return None;
                };
                // Linux's code for a CPU that starts returns to its caller this way.
                step.need_trusted(step.state.get(ELR), Facts::empty(), Flaw::TrustsExposed);
                Some(((back, None), step.state))
            }
            RETURN_WITH_KEYS_OFF => None,
            _ => {
                step.execute();
                if successors(word).goes_on { self.go_on(step, back, outcome) } else { None }
            }
        }
    }

    /// The instruction at `target`, unless to go there is to leave for a function that is examined by itself.
    fn enter(
        &self,
        step: &Step,
        target: u64,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Option<Way> {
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

    fn go_on(&self, step: &Step, back: Option<u64>, outcome: &mut Outcome) -> Option<Way> {
        self.enter(step, step.address.wrapping_add(4), back, outcome)
    }

    /// B.cond, CBZ, TBZ and their opposites.
    fn fork(
        &self,
        step: &mut Step,
        distance: i64,
        back: Option<u64>,
        outcome: &mut Outcome,
    ) -> Vec<Way> {
        if a64::BRANCH_ON_REGISTER.matches(step.word) {
            step.state.look_at(rd_of(step.word));
        }
        let target = step.address.wrapping_add_signed(4 * distance);
        let not_taken = self.go_on(step, back, outcome);
        let taken = self.enter(step, target, back, outcome);
        if not_taken.is_none() || taken.is_none() {
            leave(step);
        }
        let mut ways = Vec::new();
        if let Some((node, state)) = not_taken {
            ways.push((node, after_condition(state, step.word, false)));
        }
        if let Some((node, state)) = taken {
            ways.push((node, after_condition(state, step.word, true)));
        }
        ways
    }

    fn jump(&self, step: &mut Step, back: Option<u64>, outcome: &mut Outcome) -> Option<Way> {
        let target = target_of(step);
        // In an object file, a branch to another symbol is to itself until it is linked.
        let next =
            if target == step.address { None } else { self.enter(step, target, back, outcome) };
        if next.is_none() {
            leave(step);
        }
        next
    }

    fn call(&self, step: &mut Step, back: Option<u64>, outcome: &mut Outcome) -> Option<Way> {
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

/// Adds to `state` what it shows that the conditional branch `word` is taken, or is not.
fn after_condition(mut state: State, word: u32, is_taken: bool) -> State {
    // A register that has been found to be zero holds nothing of the adversary's.
    let is_taken_if_zero = field(word, 24, 1) == 0;
    if a64::CBZ_OR_CBNZ_64.matches(word) && is_taken == is_taken_if_zero {
        state.set(rd_of(word), Value::default());
    }
    // A signature that has just been compared is good only if it has been found equal.
    if let Some(signature) = state.compared.take() {
        let is_taken_if_equal = word & 1 == 0;
        if a64::B_EQ_OR_NE.matches(word) && is_taken == is_taken_if_equal {
            state.vouch(signature);
        } else {
            state.has_failed = true;
        }
    }
    state
}

/// Where a B or a BL goes.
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
