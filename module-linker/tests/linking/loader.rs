//! The kernel's part in loading an approved module, on the made-up machine.

use xomvisor_abi::descriptor::Span;
use xomvisor_abi::manifest::{Area, Kind, Patch, Place, Request};
use xomvisor_approve::{Key, Manifest};
use xomvisor_memory::{PageKind, Physical, Virtual};
use xomvisor_module_linker::approval::Trust;
use xomvisor_module_linker::{Error, Linkage, Linker, Step, ToSign, read_head};

use crate::machine::*;

/// In the kernel's rodata: two exports, their names, its capabilities, and a static key that is on.
pub const EXPORTS: u64 = KERNEL + RODATA + 0x100;
const NAMES: u64 = KERNEL + RODATA + 0x200;
const CAPABILITIES: u64 = RODATA + 0x300;
pub const FINAL_KEY: u64 = KERNEL + RODATA + 0x340;
pub const FUNCTION: u64 = KERNEL + TEXT + 0x20;
/// The one capability that the CPUs have.
pub const CAPABILITY: u8 = 70;

/// Modules go in slots from here, in reach of the kernel's code for a BL, or else out of it.
pub const NEAR: u64 = KERNEL + (16 << 20);
pub const FAR: u64 = KERNEL + (1 << 30);
/// The distance between two areas of a module.
pub const STRIDE: u64 = 32 * PAGE;
/// What the kernel adds to a pointer for a signature.
pub const SIGNATURE: u64 = 0x1234 << 48;

pub fn place(area: Area, offset: u32) -> Place {
    Place((area as u32) << Place::OFFSET_BITS | offset)
}

pub fn patch(kind: Kind, place: Place, symbol: usize, addend: i32, detail: u32) -> Patch {
    Patch { kind: kind as u8, when: 0, symbol: symbol as u16, place, addend, detail }
}

/// A module with these numbers of pages in its sealed areas, whose code is all NOPs.
pub fn blank(pages: [usize; 4]) -> Manifest {
    let image = |area: usize| [NOP as u32, 0][area % 2].to_le_bytes().repeat(1024 * pages[area]);
    Manifest { images: std::array::from_fn(image), writable: [64; 4], ..Manifest::default() }
}

pub struct Loader {
    pub machine: Machine,
    pub linker: Linker,
    pub key: Key,
    pub trust: Trust,
    /// What the last link asked to have signed, and the most words that one of its steps read.
    pub signed: Vec<ToSign>,
    pub longest_step: u64,
}

impl Loader {
    pub fn new() -> Self {
        Self::with_exports(false)
    }

    pub fn with_exports(is_relative: bool) -> Self {
        let key = Key::generate().unwrap();
        let trust = Trust { kernel: [1; 32], keys: vec![key.public()], revoked: Vec::new() };
        let mut loader = Self {
            machine: Machine::new(),
            linker: Linker::default(),
            key,
            trust,
            signed: Vec::new(),
            longest_step: 0,
        };
        let fields = [FUNCTION, NAMES, 0, FINAL_KEY, NAMES + 9, 0];
        let distances: Vec<_> =
            (EXPORTS..).step_by(4).zip(fields).map(|(at, to)| to.wrapping_sub(at) as u32).collect();
        let table: &[u8] = if is_relative {
            bytemuck::cast_slice(&distances)
        } else {
            bytemuck::cast_slice(&fields)
        };
        loader.write(EXPORTS, table);
        loader.write(NAMES, b"function\0key\0");
        loader.write(KERNEL + CAPABILITIES + 8, &[1 << (CAPABILITY - 64)]);
        loader.write(FINAL_KEY, &[1]);

        let start = (EXPORTS - KERNEL) as u32;
        let exports = Span { start, end: start + table.len() as u32 };
        loader.linker = Linker::require_approval(
            &mut loader.machine.memory,
            Linkage { exports, is_relative, capabilities: CAPABILITIES as u32 },
        );
        loader.machine.lock().unwrap();
        loader
    }

    /// Writes to memory, whatever its permissions, and maps what is not mapped.
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (word, address) in bytes.chunks(8).zip((address..).step_by(8)) {
            if self.machine.fake().walk(address).is_none() {
                let physical = RAM + (128 << 20) + self.machine.mapped.len() as u64 * PAGE;
                self.machine.map(address / PAGE * PAGE, physical | 3);
            }
            let mut whole = [0; 8];
            whole[..word.len()].copy_from_slice(word);
            self.machine.fake().put(self.physical(address), u64::from_le_bytes(whole));
        }
    }

    pub fn physical(&self, address: u64) -> u64 {
        self.machine.fake().walk(address).unwrap()
    }

    pub fn word(&self, address: u64) -> u32 {
        self.machine.memory.map.ram().read_u32(Physical(self.physical(address))).unwrap()
    }

    pub fn pointer(&self, address: u64) -> u64 {
        let byte = |at: u64| self.word(at).to_le_bytes()[at as usize % 4];
        u64::from_le_bytes(std::array::from_fn(|index| byte(address + index as u64)))
    }

    pub fn kind(&self, address: u64) -> PageKind {
        self.machine.page(self.physical(address))
    }

    /// Copies a module to `base`, with its manifest and the entries that are given for its imports.
    pub fn place(&mut self, manifest: &Manifest, base: u64, imports: &[u64]) -> Request {
        self.place_bytes(
            &manifest.sign(&self.key, self.trust.kernel),
            &manifest.images,
            base,
            imports,
        )
    }

    pub fn place_bytes(
        &mut self,
        bytes: &[u8],
        images: &[Vec<u8>],
        base: u64,
        imports: &[u64],
    ) -> Request {
        let at = |slot: u64| base + slot * STRIDE;
        let request = Request {
            manifest: at(8) + PAGE - 8,
            size: bytes.len() as u64,
            areas: std::array::from_fn(|area| at(area as u64)),
            imports: at(10),
            copies: at(11),
            copy_count: 2,
        };
        images.iter().zip(request.areas).for_each(|(image, start)| self.write(start, image));
        self.write(request.manifest, bytes);
        self.write(request.imports, bytemuck::cast_slice(imports));
        self.write(request.copies, bytemuck::cast_slice(&[0x5000_u64, 0x9000]));
        request
    }

    pub fn start(&mut self, request: Request) -> Result<(), Error> {
        let head = read_head(&self.machine.memory, Virtual(request.manifest), request.size)?;
        self.linker.start(&mut self.machine.memory, self.trust.judge(head, request.size)?, request)
    }

    /// Steps to the end, and lets `meddle` act before each step.
    pub fn finish(&mut self, mut meddle: impl FnMut(&mut Self, usize)) -> Result<(), Error> {
        let mut answer = 0;
        (self.signed, self.longest_step) = Default::default();
        for number in 0.. {
            meddle(self, number);
            self.machine.fake().reads.set(0);
            let step = self.linker.step(&mut self.machine.memory, answer)?;
            self.longest_step = self.longest_step.max(self.machine.fake().reads.get());
            match step {
                Step::Done => break,
                Step::More => {}
                Step::Sign(pointer) => {
                    // Only the signature's bits may be taken from this.
                    answer = SIGNATURE | 0xbad;
                    self.signed.push(pointer);
                }
            }
        }
        Ok(())
    }

    pub fn link(&mut self, request: Request) -> Result<(), Error> {
        self.start(request)?;
        self.finish(|_, _| {})
    }

    pub fn load(&mut self, manifest: &Manifest, base: u64, imports: &[u64]) -> Result<(), Error> {
        let request = self.place(manifest, base, imports);
        self.link(request)
    }

    /// Asserts that nothing but the kernel is sealed, pinned or executable.
    pub fn assert_as_locked(&self) {
        self.machine.check(&Default::default());
        assert_eq!(self.machine.table_counts(), Machine::locked().table_counts());
    }
}
