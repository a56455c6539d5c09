//! A made-up machine with a kernel in it, and the rules that must hold on it at every step.
//!
//! Its addresses are plain numbers, as they are in the guest's registers.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};

use xomvisor_abi::descriptor::{Descriptor, Span};
use xomvisor_memory::{
    ADDRESS, CodeToVerify, Error, Frame, GuestMemory, Hardware, Kernel, Map, PageKind, Physical,
    Ram, Region, Tlb, Virtual,
};
use xomvisor_policy::register_lock::Mmu;
use xomvisor_policy::sites::Sites;
use xomvisor_policy::trap::Access;
use xomvisor_policy::verify::Guarded;

pub const PAGE: u64 = 4096;
pub const RAM: u64 = 1 << 30;
pub const HYPERVISOR: u64 = RAM + (512 << 20);
/// The kernel, physically and virtually.
pub const BASE: u64 = RAM + (2 << 20);
pub const KERNEL: u64 = 0xffff_8000_0020_0000;
/// Offsets in it.
pub const TEXT: u64 = 0x1000;
pub const SETTER: u64 = 0x3000;
pub const RODATA: u64 = 0x4000;
pub const ROOT: u64 = 0x5000;
pub const IDMAP: u64 = 0x6000;
pub const END: u64 = 0x8000;
/// The one site that it declares.
pub const DECLARED: u64 = TEXT + 0x10;

pub const NOP: u64 = 0xd503_201f;
pub const READ_KEY: u64 = 0xd538_2140;
pub const PXN: u64 = 1 << 53;
pub const PXN_TABLE: u64 = 1 << 59;
pub const CONTIGUOUS: u64 = 1 << 52;

pub const MMU: Mmu = Mmu { mair: 0, amair: 0, tcr: 0x8010_0010, ttbr1: BASE + ROOT, sctlr: 1 };

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalidation {
    Everything,
    Frames(Vec<u64>),
}

#[derive(Default)]
pub struct FakeTlb {
    pub log: RefCell<Vec<Invalidation>>,
}

impl Tlb for FakeTlb {
    fn invalidate(&self) {
        self.log.borrow_mut().push(Invalidation::Everything);
    }

    fn invalidate_frames(&self, frames: &[Frame]) {
        let starts = frames.iter().map(|frame| frame.start().0).collect();
        self.log.borrow_mut().push(Invalidation::Frames(starts));
    }
}

#[derive(Default)]
pub struct Fake {
    pub words: RefCell<HashMap<u64, u64>>,
    pub flushed: RefCell<HashSet<u64>>,
    pub cpus: FakeTlb,
    pub devices: FakeTlb,
    pub instruction_invalidations: Cell<u64>,
    pub reads: Cell<u64>,
    next_table: Cell<u64>,
}

impl Fake {
    pub fn get(&self, address: u64) -> u64 {
        self.words.borrow().get(&(address & !7)).copied().unwrap_or(0)
    }

    pub fn put(&self, address: u64, value: u64) {
        self.words.borrow_mut().insert(address & !7, value);
    }

    /// The entries that a walk for `address` reads.
    pub fn path(&self, address: u64) -> Vec<u64> {
        let mut path = vec![BASE + ROOT + (address >> 39 & 511) * 8];
        while path.len() < 4 && self.get(path[path.len() - 1]) & 3 == 3 {
            path.push(
                (self.get(path[path.len() - 1]) & ADDRESS)
                    + (address >> (39 - 9 * path.len()) & 511) * 8,
            );
        }
        path
    }

    /// The physical address that the guest's tables give `address`.
    pub fn walk(&self, address: u64) -> Option<u64> {
        let path = self.path(address);
        let (leaf, size) = (self.get(path[path.len() - 1]), 1 << (48 - 9 * path.len()));
        let valid = leaf & 3 == [0, 1, 1, 3][path.len() - 1] && leaf & 1 == 1;
        valid.then(|| (leaf & ADDRESS & !(size - 1)) + address % size)
    }

    /// Whether the guest's tables let EL1 execute `address`.
    pub fn executable(&self, address: u64) -> bool {
        let path = self.path(address);
        let (leaf, tables) = path.split_last().unwrap();
        self.walk(address).is_some()
            && self.get(*leaf) & PXN == 0
            && tables.iter().all(|entry| self.get(*entry) & PXN_TABLE == 0)
    }
}

impl Hardware for Fake {
    fn cpu_tlb(&self) -> &dyn Tlb {
        &self.cpus
    }

    fn device_tlb(&self) -> &dyn Tlb {
        &self.devices
    }

    fn translate(&self, address: Virtual) -> Option<Physical> {
        self.walk(address.0).map(Physical)
    }

    fn read(&self, at: Ram) -> u64 {
        assert!(![BASE + SETTER, HYPERVISOR].contains(&(at.address().0 & !0xfff)));
        self.reads.update(|count| count + 1);
        self.get(at.address().0)
    }

    fn write(&self, at: Ram, value: u64) {
        self.read(at);
        self.put(at.address().0, value);
    }

    fn flush(&self, page: Ram) {
        self.flushed.borrow_mut().insert(page.address().0 & !0xfff);
    }

    fn invalidate_instructions(&self) {
        self.instruction_invalidations.update(|count| count + 1);
    }
}

pub struct Machine {
    pub memory: GuestMemory<Fake>,
    pub kernel: Kernel,
    /// Every virtual page that has been mapped.
    pub mapped: HashSet<u64>,
    /// The kind that the TLBs may still hold for each page that the guest has mapped.
    cached: HashMap<u64, PageKind>,
}

impl Machine {
    pub fn new() -> Self {
        let span = |start: u64, end: u64| Span { start: start as u32, end: end as u32 };
        let parts = Descriptor {
            file_size: END as u32,
            setter: SETTER as u32,
            text: span(TEXT, RODATA),
            rodata: span(RODATA, END),
            idmap_text: span(IDMAP + 8, IDMAP + 16),
            jump_table: span(RODATA + 8, RODATA + 48),
            ..Descriptor::default()
        };
        let kernel = Kernel {
            base: Physical(BASE),
            parts,
            sites: Sites { table: &[0; 4], offset: DECLARED as u32 },
        };
        let mut map = Map::new(Fake::default(), 48, true, true).unwrap();
        for (region, page) in [
            (Region::new(RAM, RAM).unwrap(), PageKind::Open),
            (Region::page_of(HYPERVISOR), PageKind::Hidden),
            (kernel.setter().region(), PageKind::Setter),
        ] {
            map.lay_out(region, page).unwrap();
        }
        let mut machine = Self {
            memory: GuestMemory::new(map),
            kernel,
            mapped: HashSet::new(),
            cached: HashMap::new(),
        };
        (0..END + PAGE)
            .step_by(PAGE as usize)
            .for_each(|offset| machine.map(KERNEL + offset, (BASE + offset) | 3));
        machine
    }

    pub fn locked() -> Self {
        let mut machine = Self::new();
        machine.lock().unwrap();
        machine
    }

    pub fn lock(&mut self) -> Result<(), Error> {
        self.lock_down(self.kernel, KERNEL, MMU)
    }

    pub fn lock_down(&mut self, kernel: Kernel, header: u64, mmu: Mmu) -> Result<(), Error> {
        self.memory.lock_down(kernel, Virtual(header), mmu)
    }

    pub fn seal_code(
        &mut self,
        address: u64,
        size: u64,
        table: u64,
        count: u64,
    ) -> Result<(), Error> {
        let code = CodeToVerify {
            address: Virtual(address),
            size,
            jump_table: Virtual(table),
            jump_count: count,
        };
        code.seal(&mut self.memory)
    }

    pub fn seal_data(&mut self, address: u64, size: u64, owner: u64) -> Result<(), Error> {
        self.memory.sealed_code()?.seal_data(Virtual(address), size, Virtual(owner))
    }

    pub fn unseal(&mut self, start: u64) -> Result<(), Error> {
        self.memory.sealed_code()?.unseal(Virtual(start))
    }

    pub fn set_branch(&mut self, entry: u64, taken: bool) -> Result<(), Error> {
        self.memory.sealed_code()?.set_branch(Virtual(entry), taken)
    }

    pub fn read_fixup(&mut self, address: u64) -> Result<u32, Error> {
        self.memory.sealed_code()?.read_fixup(Virtual(address))
    }

    pub fn read_code(&mut self, address: u64) -> Result<u32, Error> {
        self.memory.sealed_code()?.read_code(Virtual(address))
    }

    pub fn write_table(&mut self, entry: u64, value: u64) -> Result<(), Error> {
        self.memory.write_table(Physical(entry), value)
    }

    pub fn fake(&self) -> &Fake {
        &self.memory.map.hardware
    }

    pub fn page(&self, address: u64) -> PageKind {
        self.memory.map.kind(Physical(address))
    }

    /// A store by the guest, through stage 2. Returns whether it was made.
    pub fn store(&mut self, address: u64, value: u64) -> bool {
        if self.memory.map.permits(Physical(address), Access::Write, false) {
            self.fake().put(address, value);
            return true;
        }
        self.write_table(address, value).is_ok()
    }

    /// Has the guest try to set the last-level entry for `address`, with new tables as needed.
    pub fn map(&mut self, address: u64, descriptor: u64) {
        self.mapped.insert(address);
        for _ in 0..4 {
            let path = self.fake().path(address);
            let table = RAM
                + (64 << 20)
                + self.fake().next_table.replace(self.fake().next_table.get() + PAGE);
            self.store(path[path.len() - 1], if path.len() == 4 { descriptor } else { table | 3 });
        }
    }

    pub fn table_counts(&self) -> [usize; 2] {
        [self.memory.map.cpus().table_count(), self.memory.map.devices().unwrap().table_count()]
    }

    /// Checks that both TLBs have been told of each page whose kind has changed since the last time.
    pub fn check_nothing_is_stale(&mut self) {
        let logs = [self.fake().cpus.log.take(), self.fake().devices.log.take()];
        let pages: Vec<_> = self
            .fake()
            .words
            .borrow()
            .iter()
            .flat_map(|(address, value)| [address & !0xfff, value & ADDRESS])
            .collect();
        for page in pages {
            let kind = self.page(page);
            let Some(before) = self.cached.insert(page, kind) else { continue };
            let covers = |invalidation: &Invalidation| match invalidation {
                Invalidation::Everything => true,
                Invalidation::Frames(frames) => frames.contains(&page),
            };
            assert!(before == kind || logs.iter().all(|log| log.iter().any(covers)), "{page:#x}");
        }
    }

    /// Checks the promises of lockdown, given the virtual pages that are sealed and what they map.
    pub fn check(&self, sealed: &HashMap<u64, (u64, PageKind)>) {
        let (map, fake) = (&self.memory.map, self.fake());
        let kernel = (TEXT..END)
            .step_by(PAGE as usize)
            .map(|offset| (KERNEL + offset, (BASE + offset, self.page(BASE + offset))));
        let sealed: HashMap<_, _> = kernel.chain(sealed.clone()).collect();
        let mut tables = HashSet::new();
        for (address, (physical, kind)) in &sealed {
            assert_eq!((fake.walk(*address), self.page(*physical)), (Some(*physical), *kind));
            assert!(!map.permits(Physical(*physical), Access::Write, false));
            tables.extend(fake.path(*address).iter().map(|entry| entry & !0xfff));
            if *kind == PageKind::ModuleText {
                assert!(fake.executable(*address));
                assert!((0..PAGE).step_by(4).all(|offset| {
                    Guarded::decode(map.ram().read_u32(Physical(physical + offset)).unwrap())
                        .is_none()
                }));
            }
        }
        for address in self.mapped.iter().filter(|address| !sealed.contains_key(address)) {
            assert!(!fake.executable(*address), "{address:#x}");
        }
        let touched: Vec<_> = fake
            .words
            .borrow()
            .iter()
            .flat_map(|(address, value)| [address & !0xfff, value & ADDRESS])
            .collect();
        for page in
            touched.into_iter().filter(|page| (RAM..2 * RAM).contains(page) && *page != HYPERVISOR)
        {
            let is_sealed = sealed.values().any(|(physical, _)| *physical == page);
            assert_eq!(
                (self.page(page) == PageKind::Table, self.page(page) == PageKind::Data),
                (tables.contains(&page), !is_sealed && !tables.contains(&page)),
                "{page:#x}"
            );
            assert_eq!(map.devices().unwrap().get(Physical(page)), self.page(page).for_devices());
            assert!(
                self.page(page) == PageKind::Data
                    || page == BASE + SETTER
                    || fake.flushed.borrow().contains(&page)
            );
        }
    }
}
