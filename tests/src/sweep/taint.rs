//! Which registers hold what the adversary has chosen, or what it must not learn.

use super::instruction::{Instruction, Kind, Set, System, members};

/// Where a value comes from. Each set names the registers in which the adversary's values began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Taint {
    /// It depends on what the adversary has planted.
    pub chosen: Set,
    /// It depends on the right signature for that.
    pub signed: Set,
    /// It depends on what a failed authentication of that has left.
    pub spoilt: Set,
}

impl Taint {
    pub fn is_secret(&self) -> bool {
        self.signed | self.spoilt != 0
    }

    fn with(self, other: Self) -> Self {
        Self {
            chosen: self.chosen | other.chosen,
            signed: self.signed | other.signed,
            spoilt: self.spoilt | other.spoilt,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Taints {
    pub x: [Taint; 31],
    pub elr: Taint,
    pub far: Taint,
}

impl Taints {
    /// Those of a CPU in which the adversary has chosen one register.
    pub fn choosing(register: usize) -> Self {
        let mut taints = Self::default();
        taints.choose(register);
        taints
    }

    pub fn choose(&mut self, register: usize) {
        self.x[register] = Taint { chosen: 1 << register, ..Taint::default() };
    }

    pub fn of(&self, registers: Set) -> Taint {
        members(registers).map(|number| self.x[number]).fold(Taint::default(), Taint::with)
    }

    pub fn set(&mut self, registers: Set, taint: Taint) {
        for number in members(registers) {
            self.x[number] = taint;
        }
    }

    /// Follows one instruction. An authentication is taken to pass, and so to vouch for its result.
    pub fn follow(&mut self, instruction: &Instruction) {
        let inputs = self.of(instruction.reads);
        let result = match instruction.kind {
            Kind::Compute => inputs,
            Kind::Sign(_) => Taint { signed: inputs.chosen | inputs.signed, ..inputs },
            // Whoever chooses an address can have put anything there.
            Kind::Load { .. } => Taint { chosen: inputs.chosen, ..Taint::default() },
            Kind::Read(System::Elr) => self.elr,
            Kind::Read(System::Far) => self.far,
            Kind::Write(System::Elr) => {
                self.elr = inputs;
                return;
            }
            Kind::Write(System::Far) => {
                self.far = inputs;
                return;
            }
            _ => Taint::default(),
        };
        self.set(instruction.writes, result);
    }
}
