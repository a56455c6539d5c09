//! The kernel's code as it runs, in routines, and which of those were written by hand.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};
use xomvisor::kernel_file::{self, Elf};

use super::instruction::Instruction;

/// `SYM_FUNC_START` always begins with `bti c`. The compiler's functions do not, since BTI is off.
const LANDING_PAD: u32 = 0xd503_245f;
/// `pacia x30, x16`, and the mask and pattern of `movk x16, #number, lsl #48`.
const SIGN_LR: u32 = 0xdac1_021e;
const NUMBER: (u32, u32) = (0xffe0_001f, 0xf2e0_0010);

/// A table of vectors has 16 slots of this size.
pub const SLOT: u64 = 0x80;
pub const TABLE: u64 = 16 * SLOT;

/// A piece of code that has a name.
#[derive(Clone, Debug)]
pub struct Routine {
    pub name: String,
    /// It runs to the next one, so as to hold any code that was put out of line.
    pub span: Range<u64>,
    pub is_hand_written: bool,
    /// Whether it can be called as C is.
    pub is_function: bool,
}

impl Routine {
    pub fn is_vectors(&self) -> bool {
        let is_table = self.span.start.is_multiple_of(TABLE) && self.name.contains("vectors");
        is_table && self.span.end - self.span.start > TABLE - SLOT
    }
}

/// An address, by name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The routine that holds it, or `nowhere`.
    pub routine: String,
    /// In bytes.
    pub offset: u64,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}+{:#x}", self.routine, self.offset)
    }
}

/// A kernel that is at its link address.
pub struct Kernel {
    symbols: BTreeMap<String, Range<u64>>,
    /// By their addresses.
    routines: BTreeMap<u64, Routine>,
    start: u64,
    image: Vec<u8>,
}

impl Kernel {
    pub fn open(vmlinux: &Path) -> Self {
        let file = std::fs::read(vmlinux).unwrap();
        let elf = kernel_file::parse_elf(&file).unwrap();
        let (image, start) = kernel_file::flatten(&elf).unwrap();
        let mut symbols = BTreeMap::new();
        for symbol in elf.symbols() {
            let span = symbol.address()..symbol.address() + symbol.size();
            symbols.insert(symbol.name().unwrap().to_owned(), span);
        }
        let mut kernel = Self { symbols, routines: BTreeMap::new(), start, image };
        kernel.routines = kernel.find_routines(&elf);
        kernel
    }

    fn find_routines(&self, elf: &Elf) -> BTreeMap<u64, Routine> {
        let mut routines = BTreeMap::new();
        for section in elf.sections().filter(|section| section.kind() == SectionKind::Text) {
            let mut symbols: Vec<_> = elf
                .symbols()
                .filter(|symbol| symbol.section_index() == Some(section.index()))
                .filter(|symbol| symbol.size() != 0 && symbol.kind() != SymbolKind::Data)
                .collect();
            symbols.sort_by_key(|symbol| (symbol.address(), symbol.name().unwrap().len()));
            symbols.dedup_by_key(|symbol| symbol.address());

            let mut end = section.address() + section.size();
            for symbol in symbols.iter().rev() {
                let start = symbol.address();
                // `SYM_CODE_START` leaves its symbol without a type.
                let is_function = symbol.kind() == SymbolKind::Text;
                let is_hand_written = !is_function || self.is_assembly_function(start..end);
                let (name, span) = (symbol.name().unwrap().to_owned(), start..end);
                routines.insert(start, Routine { name, span, is_hand_written, is_function });
                end = start;
            }
        }
        routines
    }

    /// Generated assembly may lack a landing pad, but only the wrapper signs LR by a number.
    fn is_assembly_function(&self, span: Range<u64>) -> bool {
        let signs_by_address = |address: u64| {
            self.word(address) == SIGN_LR && self.word(address - 4) & NUMBER.0 != NUMBER.1
        };
        self.word(span.start) == LANDING_PAD || span.step_by(4).any(signs_by_address)
    }

    /// Takes code from the machine, where Linux's alternatives or a test may have changed it.
    pub fn patch(&mut self, address: u64, code: &[u8]) {
        self.image[(address - self.start) as usize..][..code.len()].copy_from_slice(code);
    }

    pub fn symbol(&self, name: &str) -> Range<u64> {
        self.symbols.get(name).unwrap_or_else(|| panic!("the kernel has no {name}")).clone()
    }

    /// What lies from one symbol up to another.
    pub fn between(&self, first: &str, last: &str) -> Range<u64> {
        self.symbol(first).start..self.symbol(last).start
    }

    pub fn routines(&self) -> impl Iterator<Item = &Routine> {
        self.routines.values()
    }

    pub fn routine_at(&self, address: u64) -> Option<&Routine> {
        let (_, routine) = self.routines.range(..=address).next_back()?;
        routine.span.contains(&address).then_some(routine)
    }

    pub fn is_hand_written(&self, address: u64) -> bool {
        self.routine_at(address).is_some_and(|routine| routine.is_hand_written)
    }

    fn word(&self, address: u64) -> u32 {
        let bytes = &self.image[(address - self.start) as usize..][..4];
        u32::from_le_bytes(bytes.try_into().unwrap())
    }

    pub fn at(&self, address: u64) -> Instruction {
        Instruction::decode(address, self.word(address))
    }

    pub fn code(&self, routine: &Routine) -> impl Iterator<Item = Instruction> {
        routine.span.clone().step_by(4).map(|address| self.at(address))
    }

    pub fn place(&self, address: u64) -> Place {
        match self.routine_at(address) {
            Some(it) => Place { routine: it.name.clone(), offset: address - it.span.start },
            None => Place { routine: "nowhere".into(), offset: address },
        }
    }
}
