//! The hypervisor's reads and writes of the guest's memory.

use xomvisor_policy::verify::{self, Rule};

use crate::table_format::ENTRIES;
use crate::{Error, Frame, Hardware, PageKind, Physical, Ram, Tables, Virtual, VirtualRange};

/// Where in its 64-bit word the 32 bits at `address` lie, in bits.
fn half_shift(address: Physical) -> u64 {
    (address.0 & 4) * 8
}

/// The guest's RAM. Every access is first checked against stage 2.
pub struct GuestRam<'a, H> {
    hardware: &'a H,
    stage2: &'a Tables,
}

impl<'a, H: Hardware> GuestRam<'a, H> {
    pub(crate) fn new(hardware: &'a H, stage2: &'a Tables) -> Self {
        Self { hardware, stage2 }
    }

    /// The one check between an address from the guest and an access by the hypervisor.
    pub(crate) fn check(&self, address: Physical) -> Result<Ram, Error> {
        let kind = PageKind::from_stage2(self.stage2.get(address));
        if !kind.is_readable_ram() {
            return Err(Error::InUse(address, kind));
        }
        Ok(Ram(address))
    }

    /// Reads the aligned 64 bits that hold an address.
    pub fn read_u64(&self, address: Physical) -> Result<u64, Error> {
        Ok(self.hardware.read(self.check(address)?))
    }

    /// Reads the aligned 32 bits that hold an address.
    pub fn read_u32(&self, address: Physical) -> Result<u32, Error> {
        Ok((self.read_u64(address)? >> half_shift(address)) as u32)
    }

    /// Copies 64-bit words from an aligned address of the guest's, reading each once.
    pub fn copy_in(&self, address: Virtual, words: &mut [u64]) -> Result<(), Error> {
        let wraps = VirtualRange::new(address, size_of_val(words) as u64).is_none();
        if wraps || !address.is_aligned(8) {
            return Err(Error::Address(address));
        }
        let mut next = address;
        let mut rest = words;
        while !rest.is_empty() {
            let first_index = next.page_offset() as usize / 8;
            let (in_this_page, later) = rest.split_at_mut(rest.len().min(ENTRIES - first_index));
            let physical = self.hardware.translate(next).ok_or(Error::Mapping(next))?;
            let page = self.check(physical)?;
            for (word, index) in in_this_page.iter_mut().zip(first_index..) {
                *word = self.hardware.read(page.word(index)).to_le();
            }
            next = next + size_of_val(in_this_page) as u64;
            rest = later;
        }
        Ok(())
    }

    /// Lets `look` see a copy of a page. Only this function's stack frame has room for one.
    #[inline(never)]
    pub fn inspect<T>(&self, frame: Frame, look: impl FnOnce(&[u8]) -> T) -> Result<T, Error> {
        let page = self.check(frame.start())?;
        let copy: [u64; ENTRIES] =
            core::array::from_fn(|index| self.hardware.read(page.word(index)).to_le());
        Ok(look(bytemuck::cast_slice(&copy)))
    }

    /// Runs the verifier over a page that can no longer be written, and that is mapped at `address`.
    pub(crate) fn verify(
        &self,
        frame: Frame,
        address: Virtual,
        is_declared: impl Fn(Virtual) -> bool,
        applies: impl Fn(Rule) -> bool,
    ) -> Result<(), Error> {
        let rejected = self.inspect(frame, |code| {
            let mut found = verify::scan(code, address.0, |place| is_declared(Virtual(place)));
            found.find(|(_, guarded)| applies(guarded.rule))
        })?;
        match rejected {
            Some((place, guarded)) => Err(Error::Rejected(Virtual(place), guarded)),
            None => Ok(()),
        }
    }

    /// Writes the aligned 32 bits that hold an address. The page must be sealed, since the 32 bits beside
    /// them are read and written back.
    pub(crate) fn write_u32(&self, address: Physical, value: u32) -> Result<(), Error> {
        let at = self.check(address)?;
        let shift = half_shift(address);
        let neighbour = self.hardware.read(at) & !(u64::from(u32::MAX) << shift);
        self.hardware.write(at, neighbour | u64::from(value) << shift);
        Ok(())
    }

    /// Replaces an instruction of code that may be running.
    pub(crate) fn write_instruction(&self, address: Physical, value: u32) -> Result<(), Error> {
        self.write_u32(address, value)?;
        self.settle(address.frame())?;
        self.hardware.invalidate_instructions();
        Ok(())
    }

    /// Makes a page that was just write-protected hold the same bytes for every observer. The guest
    /// could otherwise leave one version in the cache, to be checked, and another in memory.
    pub(crate) fn settle(&self, frame: Frame) -> Result<(), Error> {
        self.hardware.flush(self.check(frame.start())?);
        Ok(())
    }
}
