//! The kind of every physical page, kept alike for the CPUs and for devices.

use xomvisor_abi::PAGE_SIZE;
use xomvisor_policy::trap::Access;
use xomvisor_policy::verify::{self, Rule};

use crate::tables::ENTRIES;
use crate::{Error, Hardware, Page, Ram, Region, Tables};

/// The address bits that the SMMU translates.
const DEVICE_BITS: u8 = 48;

/// Where in its 64-bit word the instruction at `address` lies, in bits.
fn instruction_shift(address: u64) -> u64 {
    (address & 4) * 8
}

/// Which 64-bit word of its page holds `address`.
fn word_index(address: u64) -> usize {
    (address / 8) as usize % ENTRIES
}

/// Stage 2, and the SMMUs' tables if there are any.
pub struct Map<H> {
    /// The machine.
    pub hardware: H,
    cpus: Tables,
    devices: Option<Tables>,
    split_execute: bool,
}

impl<H: Hardware> Map<H> {
    /// A map in which everything is hidden. `split_execute` is FEAT_XNX.
    pub fn new(hardware: H, bits: u8, split_execute: bool, has_smmu: bool) -> Result<Self, Error> {
        let devices = has_smmu.then(|| Tables::new(DEVICE_BITS)).transpose()?;
        Ok(Self { hardware, cpus: Tables::new(bits)?, devices, split_execute })
    }

    /// Stage 2.
    pub fn cpus(&self) -> &Tables {
        &self.cpus
    }

    /// The SMMU's tables.
    pub fn devices(&self) -> Option<&Tables> {
        self.devices.as_ref()
    }

    /// Sets the kind of the pages that `region` touches, before any hardware uses the map.
    pub fn lay_out(&mut self, region: Region, page: Page) -> Result<(), Error> {
        self.cpus.set(region.round_out(), page.stage2(self.split_execute), &())?;
        self.devices
            .iter_mut()
            .try_for_each(|devices| devices.set(region.round_out(), page.for_devices(), &()))
    }

    /// The kind of the page that holds a physical address.
    pub fn page(&self, address: u64) -> Page {
        Page::from_stage2(self.cpus.get(address))
    }

    /// Whether stage 2 lets an access through.
    pub fn permits(&self, address: u64, access: Access, from_el0: bool) -> bool {
        self.page(address).permits(access, from_el0, self.split_execute)
    }

    /// The one check between an address from the guest and an access by the hypervisor.
    pub fn ram(&self, address: u64) -> Result<Ram, Error> {
        let page = self.page(address);
        page.is_readable_ram().then_some(Ram(address)).ok_or(Error::InUse(address, page))
    }

    /// Reads the aligned word that holds a physical address.
    pub fn read(&self, address: u64) -> Result<u64, Error> {
        self.ram(address).map(|at| self.hardware.read(at))
    }

    /// Reads the instruction at a physical address.
    pub fn read_instruction(&self, address: u64) -> Result<u32, Error> {
        self.read(address).map(|word| (word >> instruction_shift(address)) as u32)
    }

    /// Copies 64-bit words from an aligned address of the guest's, reading each once.
    pub fn copy_in(&self, address: u64, words: &mut [u64]) -> Result<(), Error> {
        let range = Region::new(address, size_of_val(words) as u64);
        let mut next =
            range.filter(|_| address.is_multiple_of(8)).ok_or(Error::Address(address))?.start();
        let (first, rest) = words.split_at_mut(words.len().min(ENTRIES - word_index(address)));
        for part in core::iter::once(first).chain(rest.chunks_mut(ENTRIES)) {
            let page = self.ram(self.hardware.translate(next).ok_or(Error::Mapping(next))?)?;
            for (word, index) in part.iter_mut().zip(word_index(next)..) {
                *word = self.hardware.read(page.word(index)).to_le();
            }
            next += size_of_val(part) as u64;
        }
        Ok(())
    }

    /// Lets `look` see a copy of the page at a physical address. Only this frame has room for one.
    #[inline(never)]
    pub(crate) fn inspect<T>(&self, page: u64, look: impl FnOnce(&[u8]) -> T) -> Result<T, Error> {
        let page = self.ram(page)?;
        let copy: [_; ENTRIES] =
            core::array::from_fn(|index| self.hardware.read(page.word(index)).to_le());
        Ok(look(bytemuck::cast_slice(&copy)))
    }

    /// Changes the aligned 32 bits that hold a physical address in a sealed page.
    pub(crate) fn edit(
        &self,
        address: u64,
        change: impl FnOnce(u32) -> Result<u32, Error>,
    ) -> Result<Ram, Error> {
        let (at, shift) = (self.ram(address)?, instruction_shift(address));
        let both = self.hardware.read(at);
        let neighbour = both & !(u64::from(u32::MAX) << shift);
        self.hardware.write(at, neighbour | u64::from(change((both >> shift) as u32)?) << shift);
        Ok(at)
    }

    /// Replaces an instruction of sealed code.
    pub(crate) fn write_instruction(&self, address: u64, instruction: u32) -> Result<(), Error> {
        self.hardware.flush(self.edit(address, |_| Ok(instruction))?);
        self.hardware.invalidate_instructions();
        Ok(())
    }

    /// Runs the verifier over a page that can no longer be written, mapped at `virtual_address`.
    pub(crate) fn verify(
        &self,
        page: u64,
        virtual_address: u64,
        declared: impl Fn(u64) -> bool,
        applies: impl Fn(Rule) -> bool,
    ) -> Result<(), Error> {
        let rejected = self.inspect(page, |code| {
            verify::scan(code, virtual_address, declared).find(|(_, guarded)| applies(guarded.rule))
        })?;
        rejected.map_or(Ok(()), |(place, guarded)| Err(Error::Rejected(place, guarded)))
    }

    /// Changes one page of RAM from the kind `from`, or changes nothing. It takes effect by
    /// [`Self::synchronize`].
    pub(crate) fn change(&mut self, address: u64, from: Page, to: Page) -> Result<(), Error> {
        let actual = self.page(address);
        if actual != from {
            return Err(Error::InUse(address, actual));
        }
        self.set(address, to).inspect_err(|_| {
            // Whichever table did change is split now, so going back needs no memory.
            let _ = self.set(address, from);
            self.merge(address);
        })
    }

    /// Sets writable RAM aside for a redistributor, for good. DMA from there passes no SMMU.
    pub fn lend_for_lpis(&mut self, table: Region) -> Result<(), Error> {
        let mut pages = (table.start()..table.end()).step_by(PAGE_SIZE as usize);
        let is_free = |page| matches!(self.page(page), Page::Open | Page::Data | Page::LpiTable);
        if let Some(page) = pages.clone().find(|page| !is_free(*page)) {
            return Err(Error::InUse(page, self.page(page)));
        }
        let outcome = pages.try_for_each(|page| self.change(page, self.page(page), Page::LpiTable));
        self.synchronize();
        outcome
    }

    /// Undoes [`Self::change`]. Nothing merges a page that has a kind of its own until it is given
    /// back or final, so this needs no memory.
    pub(crate) fn give_back(&mut self, address: u64, to: Page) {
        if self.set(address, to).is_ok() {
            self.merge(address);
        }
    }

    fn set(&mut self, address: u64, page: Page) -> Result<(), Error> {
        let region = Region::page_of(address);
        self.cpus.set(region, page.stage2(self.split_execute), self.hardware.cpu_tlb())?;
        self.devices.iter_mut().try_for_each(|devices| {
            devices.set(region, page.for_devices(), self.hardware.device_tlb())
        })
    }

    /// Goes back to blocks around `address` where it can.
    pub(crate) fn merge(&mut self, address: u64) {
        self.cpus.merge(address, self.hardware.cpu_tlb());
        self.devices
            .iter_mut()
            .for_each(|devices| devices.merge(address, self.hardware.device_tlb()));
    }

    /// Takes execution at EL1 away from all RAM that is still [`Page::Open`].
    pub(crate) fn close(&mut self) {
        if let [Some(open), Some(data)] =
            [Page::Open, Page::Data].map(|page| page.stage2(self.split_execute))
        {
            self.cpus.replace_all(open, data);
        }
    }

    /// Returns once no CPU or device can still use an old permission or translation.
    pub(crate) fn synchronize(&self) {
        self.hardware.cpu_tlb().invalidate();
        self.devices.iter().for_each(|_| self.hardware.device_tlb().invalidate());
    }

    /// Makes a page that was just write-protected hold the same bytes for every observer. The guest
    /// could otherwise leave one version in the cache, to be checked, and another in memory.
    pub(crate) fn settle(&self, page: u64) -> Result<(), Error> {
        self.ram(page).map(|page| self.hardware.flush(page))
    }

    /// Hides everything from the guest's CPUs, for good.
    pub fn revoke(&mut self) {
        self.cpus.revoke(self.hardware.cpu_tlb());
    }
}
