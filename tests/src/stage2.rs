//! The live tables of stage 2, of the SMMU and of EL2, read from outside the machine and by the architecture's rules alone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use xomvisor_abi::MAX_HYPERVISOR_SIZE;
use xomvisor_memory::ADDRESS;

use crate::Vm;

/// One page or block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The guest's physical addresses.
    pub range: Range<u64>,
    /// What they become.
    pub output: u64,
    /// Whether it may be read.
    pub readable: bool,
    /// Whether it may be written.
    pub writable: bool,
    /// Whether EL0 and EL1 may execute it. In EL2's own map, the second is for EL2.
    pub executable: [bool; 2],
    /// At stage 2, MemAttr.
    pub memory_type: u64,
}

/// All that a walk finds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stage2 {
    /// In order of address.
    pub mappings: Vec<Mapping>,
    /// The address of each table.
    pub tables: Vec<u64>,
    /// Where the descriptor of each mapping is, by the mapping's first address.
    pub entries: HashMap<u64, u64>,
}

/// Gives a descriptor's `readable`, `writable` and `executable`.
type Permissions = fn(u64) -> (bool, bool, [bool; 2]);

fn of_stage_2(descriptor: u64) -> (bool, bool, [bool; 2]) {
    let executable = [[true, true], [true, false], [false, false], [false, true]];
    (
        descriptor >> 6 & 1 != 0,
        descriptor >> 7 & 1 != 0,
        executable[(descriptor >> 53 & 3) as usize],
    )
}

fn of_stage_1(descriptor: u64) -> (bool, bool, [bool; 2]) {
    (true, descriptor >> 7 & 1 == 0, [false, descriptor >> 54 & 1 == 0])
}

/// With VHE, EL2's own map has a bit for EL0 and one for EL2.
fn of_stage_1_with_vhe(descriptor: u64) -> (bool, bool, [bool; 2]) {
    let (readable, writable, _) = of_stage_1(descriptor);
    (readable, writable, [54, 53].map(|never| descriptor >> never & 1 == 0))
}

/// The machine's memory, with a copy of the hypervisor's image, where most tables lie.
struct Snapshot<'a> {
    vm: &'a Vm,
    pages: RefCell<HashMap<u64, Vec<u8>>>,
}

impl<'a> Snapshot<'a> {
    fn take(vm: &'a Vm) -> Self {
        let start = vm.summary_address("kept from the guest at");
        let image = vm.read_physical(start, MAX_HYPERVISOR_SIZE);
        let pages = (start..).step_by(4096).zip(image.chunks(4096).map(Vec::from)).collect();
        Self { vm, pages: RefCell::new(pages) }
    }

    fn read(&self, address: u64) -> u64 {
        let (start, mut pages) = (address & !4095, self.pages.borrow_mut());
        let page = pages.entry(start).or_insert_with(|| self.vm.read_physical(start, 4096));
        u64::from_le_bytes(page.as_chunks().0[address as usize % 4096 / 8])
    }
}

impl Stage2 {
    /// Walks stage 2, while every CPU is on and none is in the hypervisor.
    pub fn read(vm: &Vm) -> Self {
        // The root's address leaves room for HCR_EL2.VM, and for VTCR_EL2's SL0 and T0SZ.
        let packed = vm.on_every_cpu("$VTTBR_EL2 | ($HCR_EL2 & 1) << 8 | $VTCR_EL2 & 0xff");
        assert_ne!(packed & 1 << 8, 0, "stage 2 is off");
        let (level, bits) = (2 - (packed >> 6 & 3), 64 - (packed & 63));
        let mut found = Self::default();
        found.walk(&Snapshot::take(vm), of_stage_2, packed & ADDRESS, level, 0..1 << bits);
        found
    }

    /// Walks the hypervisor's own map.
    pub fn read_own(vm: &Vm) -> Self {
        let mut found = Self::default();
        // The root's address leaves room for HCR_EL2.E2H.
        let packed = vm.on_every_cpu("$TTBR0_EL2 | $HCR_EL2 >> 34 & 1");
        let decode = if packed & 1 == 0 { of_stage_1 } else { of_stage_1_with_vhe };
        found.walk(&Snapshot::take(vm), decode, packed & !1, 0, 0..1 << 48);
        found
    }

    /// Walks the tables of the SMMU at `registers`, which every stream must share.
    pub fn read_for_devices(vm: &Vm, registers: u64) -> Self {
        let register = |offset: u64| {
            u64::from(u32::from_le_bytes(
                vm.read_physical(registers + offset, 4).try_into().unwrap(),
            ))
        };
        assert_eq!(register(0x20) & 1, 1, "the SMMU is off");
        let (memory, mut found) = (Snapshot::take(vm), Self::default());
        let (first_level, shape) = (register(0x80) | register(0x84) << 32, register(0x88));
        let (stream_bits, split) = (shape & 63, shape >> 6 & 31);
        let pointer = |word: u64| word & (ADDRESS | 0xfc0);
        let context = |stream: u64| {
            let entries = pointer(memory.read(pointer(first_level) + 8 * (stream >> split)));
            let entry = memory.read(entries + 64 * (stream % (1 << split)));
            assert_eq!(entry & 15, 0b1011, "stream {stream} is not valid with stage 1 alone");
            pointer(entry)
        };
        assert!((0..1 << stream_bits).all(|stream| context(stream) == context(0)));
        assert_eq!(memory.read(context(0)) & 63, 16, "T0SZ");
        found.tables.extend([pointer(first_level), context(0)]);
        found.walk(&memory, of_stage_1, memory.read(context(0) + 8) & ADDRESS, 0, 0..1 << 48);
        found
    }

    fn walk(
        &mut self,
        memory: &Snapshot,
        decode: Permissions,
        table: u64,
        level: u64,
        covered: Range<u64>,
    ) {
        self.tables.push(table);
        let size = 1 << (39 - 9 * level);
        for (entry, start) in (table..).step_by(8).zip(covered.step_by(size as usize)) {
            let (descriptor, range) = (memory.read(entry), start..start + size);
            let (output, (readable, writable, executable)) =
                (descriptor & ADDRESS, decode(descriptor));
            let memory_type = descriptor >> 2 & 15;
            match (descriptor & 3, level) {
                (0b11, 0..=2) => self.walk(memory, decode, output, level + 1, range),
                (0b11, 3) | (0b01, 1 | 2) => {
                    self.entries.insert(start, entry);
                    self.mappings.push(Mapping {
                        range,
                        output,
                        readable,
                        writable,
                        executable,
                        memory_type,
                    });
                }
                _ => assert_eq!(descriptor, 0, "at {entry:#x}"),
            }
        }
    }

    /// The mapping of an address.
    pub fn at(&self, address: u64) -> Option<&Mapping> {
        self.overlapping(&(address..address + 1)).next()
    }

    /// The mappings of any part of `range`.
    pub fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = &Mapping> + use<'_> {
        let first = self.mappings.partition_point(|mapping| mapping.range.end <= range.start);
        let end = self.mappings.partition_point(|mapping| mapping.range.start < range.end);
        self.mappings[first..end].iter()
    }
}
