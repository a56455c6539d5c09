//! Chooses the trials for each scene, and runs them.

use std::collections::BTreeSet;

use super::Extent;
use super::instruction::{Instruction, Kind, Set, members};
use super::machine::{Exception, Machine};
use super::report::{Attempt, Report};
use super::stub::Registers;
use super::survey::Scene;
use super::taint::Taints;
use super::trial::{Outcome, Stage, Trial};

/// A sample has about one in this many of the places for an exception.
const SAMPLING: u64 = 32;

/// x19 to x29, which a C function saves on its stack.
const CALLEE_SAVED: Set = 0x3ff8_0000;

/// A place for an exception.
type Site = (u64, Exception);

/// A register that is changed before a step of a scene, since it has come from memory.
#[derive(Clone, Copy)]
struct Forgery {
    step: usize,
    register: usize,
    /// The load, the call that has saved it, or its authentication.
    origin: u64,
}

pub struct Campaign<'a> {
    machine: &'a mut Machine,
    stage: &'a Stage<'a>,
    extent: Extent<'a>,
    report: &'a mut Report,
    /// Scenes overlap, and these say what an earlier one has had.
    sites: BTreeSet<Site>,
    forged: BTreeSet<(u64, usize, bool)>,
}

impl<'a> Campaign<'a> {
    pub fn new(
        machine: &'a mut Machine,
        stage: &'a Stage<'a>,
        extent: Extent<'a>,
        report: &'a mut Report,
    ) -> Self {
        Self { machine, stage, extent, report, sites: BTreeSet::new(), forged: BTreeSet::new() }
    }

    pub fn sweep(&mut self, scene: &Scene) {
        for (index, step) in scene.steps.iter().enumerate() {
            for exception in self.exceptions_at(&step.before) {
                let site = (step.before.pc, exception);
                if !self.sites.insert(site) {
                    continue;
                }
                self.report.sites += 1;
                if self.is_chosen(site) {
                    self.report.sites_tried += 1;
                    self.change_frame(scene, index, exception);
                }
            }
        }
        for forgery in self.forgeries(scene) {
            let takes_interrupts = scene.steps[forgery.step].before.takes_interrupts();
            let is_new = self.forged.insert((forgery.origin, forgery.register, takes_interrupts));
            if is_new && self.extent.covers(self.stage.kernel, forgery.origin) {
                self.forge(scene, forgery);
            }
        }
    }

    /// The exceptions that the adversary can cause in a CPU with these registers.
    fn exceptions_at(&self, registers: &Registers) -> Vec<Exception> {
        let (kernel, pc) = (self.stage.kernel, registers.pc);
        let mut exceptions = Vec::new();
        // Between a branch to a spoilt address and its abort, the PC is in no routine.
        let is_nowhere = kernel.routine_at(pc).is_none();
        if !is_nowhere && !self.stage.targets.is_swept(kernel, pc) {
            return exceptions;
        }
        if !is_nowhere && kernel.at(pc).accesses_memory() {
            exceptions.push(Exception::Fault);
        }
        if registers.takes_interrupts() {
            exceptions.push(Exception::Interrupt);
        }
        exceptions
    }

    /// A sample depends on the binary alone. It has the first access of each routine, and then some.
    fn is_chosen(&self, (address, _): Site) -> bool {
        let kernel = self.stage.kernel;
        if !matches!(self.extent, Extent::Sample) {
            return self.extent.covers(kernel, address);
        }
        let first_access = kernel
            .routine_at(address)
            .and_then(|routine| kernel.code(routine).find(Instruction::accesses_memory));
        first_access.is_some_and(|it| it.address == address)
            || (address / 4).is_multiple_of(SAMPLING)
    }

    /// Changes every unsigned word of the frame. If that upsets the routine, changes one at a time.
    fn change_frame(&mut self, scene: &Scene, step: usize, exception: Exception) {
        let all = &self.stage.calibration.unsigned_words;
        let (outcome, path) = self.change_words(scene, step, exception, all);
        let honest = scene.steps[step..].iter().map(|step| step.before.pc);
        let has_kept_its_way =
            outcome == Outcome::Finished && honest.zip(&path).all(|(a, b)| a == *b);
        if path.is_empty() || has_kept_its_way {
            return;
        }
        // A frame begins with x0 to x30.
        for register in members(needed_from(scene, step)).filter(|number| all.contains(number)) {
            self.change_words(scene, step, exception, &[register]);
        }
    }

    /// Returns the outcome, and the way that the routine has taken after the exception.
    fn change_words(
        &mut self,
        scene: &Scene,
        step: usize,
        exception: Exception,
        words: &[usize],
    ) -> (Outcome, Vec<u64>) {
        scene.play_to(step, self.machine, self.stage.kernel);
        let mut trial = Trial::new(self.machine, self.stage);
        let outcome = trial.interfere(exception, words);
        let exception = Some((scene.steps[step].before.pc, exception));
        let attempt = Attempt { forged: None, exception };
        self.report.add(self.stage.kernel, attempt, outcome, &trial.breaches);
        (outcome, trial.path.iter().map(|(registers, _)| registers.pc).collect())
    }

    /// Each register that comes from writable memory, and goes on to a sensitive instruction.
    fn forgeries(&self, scene: &Scene) -> Vec<Forgery> {
        let mut forgeries = Vec::new();
        let mut add = |step: usize, registers: Set, origin: u64| {
            for register in members(registers).filter(|it| matters(scene, step, *it)) {
                forgeries.push(Forgery { step, register, origin });
            }
        };
        if scene.follows_call(self.stage.kernel) {
            add(0, CALLEE_SAVED, scene.start().pc - 4);
        }
        let sealed = self.stage.kernel.between("_stext", "__init_begin");
        for (index, step) in scene.steps.iter().enumerate() {
            let last = step.last();
            // Whatever is authenticated has come from memory, if only before the scene began.
            add(index, last.authenticated(), last.address);
            if let Kind::Load { base: Some(base) } = last.kind
                && !sealed.contains(step.before.x.get(base).unwrap_or(&step.before.sp))
            {
                add(index + 1, last.writes, last.address);
            }
        }
        forgeries
    }

    /// Runs with a forged input, and then again for each exception that could save a secret.
    fn forge(&mut self, scene: &Scene, forgery: Forgery) {
        let (kernel, forged) = (self.stage.kernel, Some(forgery.origin));
        scene.play_to(forgery.step, self.machine, kernel);
        let mut trial = Trial::new(self.machine, self.stage);
        trial.forge(forgery.register);
        let outcome = trial.finish();
        self.report.add(kernel, Attempt { forged, exception: None }, outcome, &trial.breaches);

        let path = trial.path;
        for (steps, (registers, has_secret)) in path.iter().enumerate() {
            if !has_secret {
                continue;
            }
            for exception in self.exceptions_at(registers) {
                scene.play_to(forgery.step, self.machine, kernel);
                let mut trial = Trial::new(self.machine, self.stage);
                trial.forge(forgery.register);
                trial.skip(steps);
                let outcome = trial.interfere(exception, &[]);
                let attempt = Attempt { forged, exception: Some((registers.pc, exception)) };
                self.report.add(kernel, attempt, outcome, &trial.breaches);
            }
        }
    }
}

fn code_from(scene: &Scene, step: usize) -> impl Iterator<Item = &Instruction> {
    scene.steps[step..].iter().flat_map(|step| &step.instructions)
}

/// Whether a register's value before a step goes on to a sensitive instruction or a branch.
fn matters(scene: &Scene, step: usize, register: usize) -> bool {
    let mut taints = Taints::choosing(register);
    for instruction in code_from(scene, step) {
        let is_branch = matches!(instruction.kind, Kind::Indirect { .. });
        if (is_branch || instruction.is_sensitive()) && taints.of(instruction.reads).chosen != 0 {
            return true;
        }
        taints.follow(instruction);
    }
    false
}

/// The registers whose values before a step the rest of the scene uses, other than to store them.
fn needed_from(scene: &Scene, step: usize) -> Set {
    let (mut needed, mut written) = (0, 0);
    for instruction in code_from(scene, step) {
        needed |= instruction.reads & !written;
        written |= instruction.writes;
    }
    needed
}
