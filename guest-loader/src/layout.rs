//! Where things go in RAM, by Linux's arm64 boot protocol.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::Region;

use crate::Size;
use crate::image::{Image, KERNEL_ALIGN};
use crate::machine::{self, Machine};

const LARGEST_PAGE: u64 = 64 << 10;
/// The kernel and the initrd must share a window of this size that starts on a 1 GiB boundary.
const INITRD_WINDOW: u64 = 32 << 30;

/// Why things do not fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("{0} at {1} is not inside RAM: load it at another address, or add RAM")]
    OutsideRam(&'static str, Region),
    #[error("{0} at {1} overlaps {2} at {3}: load one of them at another address")]
    Overlap(&'static str, Region, &'static str, Region),
    #[error("{0} is at address 0, where it cannot be read: load it at another address")]
    AtZero(&'static str),
    #[error("there is too little free RAM for {0}, which needs {1} in one piece: add RAM")]
    NoRoom(&'static str, Size),
    #[error("the initrd at {0} is more than 32 GiB from the kernel at {1}: load it closer")]
    InitrdTooFar(Region, Region),
}

/// Keeps track of what occupies RAM.
pub struct Layout<'a> {
    machine: &'a Machine,
    taken: Vec<(&'static str, Region)>,
}

impl<'a> Layout<'a> {
    /// RAM with nothing in it yet.
    pub fn new(machine: &'a Machine) -> Self {
        Self { machine, taken: Vec::new() }
    }

    /// Records something that firmware has loaded. It may lie in a reserved region, since that is
    /// how some boot loaders protect what they load.
    pub fn claim(&mut self, name: &'static str, region: Region) -> Result<(), Error> {
        if !self.machine.is_ram(region) {
            return Err(Error::OutsideRam(name, region));
        }
        if let Some((other, at)) = self.taken.iter().find(|(_, taken)| taken.overlaps(region)) {
            return Err(Error::Overlap(name, region, other, *at));
        }
        self.taken.push((name, region));
        Ok(())
    }

    /// Takes the lowest free pages that hold `size` bytes, in the largest size that a guest's have.
    pub fn allocate(&mut self, name: &'static str, size: u64) -> Result<Region, Error> {
        self.take(name, size.next_multiple_of(LARGEST_PAGE), LARGEST_PAGE, 0)
    }

    /// Chooses where the kernel, claimed at `file`, will run: where it is if the protocol allows.
    /// Any other place is clear of the file.
    pub fn place_kernel(
        &mut self,
        file: Region,
        image: &Image,
        initrd: Option<Region>,
    ) -> Result<Region, Error> {
        const NAME: &str = "the kernel";
        let size = image.memory_size.next_multiple_of(PAGE_SIZE);
        let in_place = Region::new(file.start(), size).filter(|home| {
            let clear =
                self.obstacles().all(|obstacle| obstacle == file || !obstacle.overlaps(*home));
            clear && home.start() % KERNEL_ALIGN == image.text_offset && self.machine.is_ram(*home)
        });
        self.taken.extend(in_place.map(|home| (NAME, home)));
        let home =
            in_place.map_or_else(|| self.take(NAME, size, KERNEL_ALIGN, image.text_offset), Ok)?;
        let too_far = |initrd: &Region| {
            let window_start = home.start().min(initrd.start()) >> 30 << 30;
            home.end().max(initrd.end()) - window_start > INITRD_WINDOW
        };
        initrd.filter(too_far).map_or(Ok(home), |initrd| Err(Error::InitrdTooFar(initrd, home)))
    }

    /// All of RAM that is neither taken nor reserved.
    pub fn free(&self) -> Vec<Region> {
        let unreserved = self.machine.ram_without(&self.machine.reserved);
        self.taken.iter().map(|(_, region)| *region).fold(unreserved, machine::without)
    }

    fn obstacles(&self) -> impl Iterator<Item = Region> {
        self.taken.iter().map(|(_, region)| *region).chain(self.machine.reserved.iter().copied())
    }

    /// The lowest fit starts at the start of a bank or at the end of an obstacle.
    fn take(
        &mut self,
        name: &'static str,
        size: u64,
        align: u64,
        offset: u64,
    ) -> Result<Region, Error> {
        let edges = self
            .machine
            .ram
            .iter()
            .map(|bank| bank.start())
            .chain(self.obstacles().map(Region::end));
        // To Linux, as to Rust, address 0 means that there is nothing.
        let fit = edges
            .map(|edge| edge.max(1))
            .filter_map(|edge| {
                Region::new(edge.checked_next_multiple_of(align)?.checked_add(offset)?, size)
            })
            .filter(|fit| {
                self.machine.is_ram(*fit)
                    && !self.obstacles().any(|obstacle| obstacle.overlaps(*fit))
            })
            .min_by_key(|fit| fit.start())
            .ok_or(Error::NoRoom(name, Size(size)))?;
        self.taken.push((name, fit));
        Ok(fit)
    }
}
