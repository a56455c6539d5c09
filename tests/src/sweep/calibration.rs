//! Learns from the machine what the trials need to know of it, before any adversary acts.

use super::instruction::Kind;
use super::kernel::Kernel;
use super::machine::{After, Exception, Machine, Snapshot};
use super::stub::Registers;

const PACIA_X0_X1: u32 = 0xdac1_0020;
const AUTIA_X0_X1: u32 = 0xdac1_1020;

/// One of a signature's bits.
const SIGNATURE_BIT: u64 = 1 << 50;
/// A bit that can change in any word of a frame: in the saved PSTATE it is a flag.
const HARMLESS_BIT: u64 = 1 << 28;

pub struct Calibration {
    /// The kernel's key.
    pub key: [u64; 2],
    /// The C functions to which the vectors hand a fault and an interrupt.
    pub handlers: [u64; 2],
    /// The machine as it enters the second.
    pub in_handler: Snapshot,
    /// The words of a frame that can change without the kernel's noticing.
    pub unsigned_words: Vec<usize>,
    /// Whether a failed authentication leaves the pointer XOR its right signature.
    pub failure_reveals: bool,
}

impl Calibration {
    /// The machine must be in ordinary C, and is left as it was.
    pub fn measure(machine: &mut Machine, kernel: &Kernel) -> Self {
        let (start, sp) = (machine.save(), machine.registers.sp);
        let key = machine.key();
        let failure_reveals = failure_reveals(machine);

        let handlers = [Exception::Fault, Exception::Interrupt].map(|exception| {
            machine.restore(start);
            machine.cause(exception, kernel);
            while kernel.is_hand_written(machine.registers.pc) {
                assert_eq!(machine.advance(kernel).after, After::Completed);
            }
            machine.registers.pc
        });
        let (in_handler, registers) = (machine.save(), machine.registers);
        assert!(resumes(machine, kernel, registers), "an untouched frame is refused");

        let frame = registers.x[0];
        let mut unsigned_words = Vec::new();
        for (index, address) in (frame..sp).step_by(8).enumerate() {
            let word = machine.read_word(address);
            machine.write_word(address, word ^ HARMLESS_BIT);
            if resumes(machine, kernel, registers) {
                unsigned_words.push(index);
            }
            machine.write_word(address, word);
        }
        machine.restore(start);
        Self { key, handlers, in_handler, unsigned_words, failure_reveals }
    }
}

/// Returns from a handler, and stops short of anything that would have to be undone.
fn resumes(machine: &mut Machine, kernel: &Kernel, in_handler: Registers) -> bool {
    machine
        .edit(|registers| *registers = Registers { pc: in_handler.x[Registers::LR], ..in_handler });
    loop {
        match kernel.at(machine.registers.pc).kind {
            Kind::ExceptionReturn => return true,
            Kind::Trap | Kind::Hypercall { .. } => return false,
            _ => assert_eq!(machine.advance(kernel).after, After::Completed),
        }
    }
}

fn failure_reveals(machine: &mut Machine) -> bool {
    let pointer = machine.registers.pc;
    machine.edit(|registers| registers.x[0] = pointer);
    machine.execute(PACIA_X0_X1);
    machine.edit(|registers| registers.x[0] ^= SIGNATURE_BIT);
    machine.execute(AUTIA_X0_X1);
    let has_trapped = machine.registers.pc != pointer + 8;
    !has_trapped && machine.registers.x[0] == pointer ^ SIGNATURE_BIT
}
