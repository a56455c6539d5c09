//! The kind of every physical page, kept alike for the CPUs and for devices.

use xomvisor_policy::trap::Access;

use crate::stale_frames::StaleFrames;
use crate::{Error, Frame, GuestRam, Hardware, PageKind, Physical, Region, Tables};

/// Stage 2, and the SMMUs' tables if there are any.
pub struct Map<H> {
    /// The machine.
    pub hardware: H,
    cpus: Tables,
    devices: Option<Tables>,
    split_execute: bool,
    stale: StaleFrames,
}

impl<H: Hardware> Map<H> {
    /// A map in which everything is hidden. `split_execute` is FEAT_XNX.
    pub fn new(hardware: H, bits: u8, split_execute: bool, has_smmu: bool) -> Result<Self, Error> {
        let devices = if has_smmu { Some(Tables::for_devices()?) } else { None };
        let cpus = Tables::new(bits)?;
        Ok(Self { hardware, cpus, devices, split_execute, stale: StaleFrames::NONE })
    }

    /// Stage 2.
    pub fn cpus(&self) -> &Tables {
        &self.cpus
    }

    /// The SMMU's tables.
    pub fn devices(&self) -> Option<&Tables> {
        self.devices.as_ref()
    }

    /// The guest's RAM, for the hypervisor to read and write.
    pub fn ram(&self) -> GuestRam<'_, H> {
        GuestRam::new(&self.hardware, &self.cpus)
    }

    /// The kind of the page that holds an address.
    pub fn kind(&self, address: Physical) -> PageKind {
        PageKind::from_stage2(self.cpus.get(address))
    }

    /// Whether stage 2 lets an access through.
    pub fn permits(&self, address: Physical, access: Access, from_el0: bool) -> bool {
        self.kind(address).permits(access, from_el0, self.split_execute)
    }

    /// Sets the kind of the pages that `region` touches, before any hardware uses the map.
    pub fn lay_out(&mut self, region: Region, kind: PageKind) -> Result<(), Error> {
        self.cpus.set(region.round_out(), kind.stage2(self.split_execute), &())?;
        if let Some(devices) = &mut self.devices {
            devices.set(region.round_out(), kind.for_devices(), &())?;
        }
        Ok(())
    }

    /// Sets writable RAM aside for a redistributor, for good. DMA from there passes no SMMU.
    pub fn lend_for_lpis(&mut self, table: Region) -> Result<(), Error> {
        for frame in Frame::all_in(table) {
            let kind = self.kind(frame.start());
            if !matches!(kind, PageKind::Open | PageKind::Data | PageKind::LpiTable) {
                return Err(Error::InUse(frame.start(), kind));
            }
        }
        for frame in Frame::all_in(table) {
            if let Err(error) = self.change(frame, self.kind(frame.start()), PageKind::LpiTable) {
                self.synchronize();
                return Err(error);
            }
        }
        self.synchronize();
        Ok(())
    }

    /// Hides everything from the guest's CPUs, for good.
    pub fn revoke(&mut self) {
        self.cpus.revoke(self.hardware.cpu_tlb());
    }

    /// Changes one page of RAM from the kind `from`, or changes nothing. It takes effect by
    /// [`Self::synchronize`].
    pub(crate) fn change(
        &mut self,
        frame: Frame,
        from: PageKind,
        to: PageKind,
    ) -> Result<(), Error> {
        let actual = self.kind(frame.start());
        if actual != from {
            return Err(Error::InUse(frame.start(), actual));
        }
        let outcome = self.set(frame, to);
        if outcome.is_err() {
            // Whichever table did change is split now, so going back needs no memory.
            let _ = self.set(frame, from);
            self.merge(frame);
        }
        outcome
    }

    /// Undoes [`Self::change`]. Nothing merges a page that has a kind of its own until it is given
    /// back or final, so this needs no memory.
    pub(crate) fn give_back(&mut self, frame: Frame, to: PageKind) {
        if self.set(frame, to).is_ok() {
            self.merge(frame);
        }
    }

    /// Goes back to blocks around `frame` where it can.
    pub(crate) fn merge(&mut self, frame: Frame) {
        self.cpus.merge(frame.start(), self.hardware.cpu_tlb());
        if let Some(devices) = &mut self.devices {
            devices.merge(frame.start(), self.hardware.device_tlb());
        }
    }

    /// Takes execution at EL1 away from all RAM that is still [`PageKind::Open`].
    pub(crate) fn close(&mut self) {
        let open = PageKind::Open.stage2(self.split_execute);
        let data = PageKind::Data.stage2(self.split_execute);
        if let (Some(open), Some(data)) = (open, data) {
            self.cpus.replace_all(open, data);
        }
        self.stale.add_everything();
    }

    /// Returns once no CPU or device can still use an old permission, or an old entry of the guest's
    /// own tables.
    ///
    /// A few frames are invalidated by their addresses. That is safe because splitting or merging a block
    /// has already invalidated everything, so all that is left are changes to single pages.
    pub(crate) fn synchronize(&mut self) {
        self.stale.invalidate(self.hardware.cpu_tlb());
        if self.devices.is_some() {
            self.stale.invalidate(self.hardware.device_tlb());
        }
        self.stale = StaleFrames::NONE;
    }

    fn set(&mut self, frame: Frame, kind: PageKind) -> Result<(), Error> {
        self.stale.add(frame);
        self.cpus.set(frame.region(), kind.stage2(self.split_execute), self.hardware.cpu_tlb())?;
        if let Some(devices) = &mut self.devices {
            devices.set(frame.region(), kind.for_devices(), self.hardware.device_tlb())?;
        }
        Ok(())
    }
}
