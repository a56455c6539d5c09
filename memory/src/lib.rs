//! What the guest may do with each page, and the translation tables that enforce it.
//!
//! [`GuestMemory`] is the way in: it seals the kernel and its modules, pins the guest's page tables
//! that translate them, and judges writes to those tables. Nothing here touches hardware. That is
//! behind [`Hardware`], so the host can test it all.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod approval;
mod approved;
mod error;
mod hardware;
mod its;
mod itts;
mod kernel;
mod link;
mod lists;
mod map;
mod modules;
mod msi_budget;
mod page;
mod pins;
mod region;
mod tables;
mod window;

pub use approved::Linkage;
pub use error::Error;
pub use hardware::{Hardware, Ram, Tlb};
pub use its::{ItsShape, ItsTables};
pub use kernel::Kernel;
pub use link::{Step, ToSign};
pub use map::Map;
pub use msi_budget::MsiBudget;
pub use page::{Own, Page};
pub use region::Region;
pub use tables::{ADDRESS, Tables};

use alloc::vec::Vec;

use xomvisor_abi::call::Modules;
use xomvisor_abi::descriptor::Window;

/// The guest's memory and all that is sealed in it. Each operation either succeeds or changes no
/// permission.
pub struct GuestMemory<H> {
    /// The permissions of each page.
    pub map: Map<H>,
    /// Set by lockdown.
    locked: Option<Locked>,
    /// Set if modules must be approved.
    linkage: Option<Linkage>,
    /// The approved module that is on its way in.
    link: Option<link::Link>,
    /// Whether every module is refused. Nothing clears it.
    closed: bool,
    /// Set if no address may hold a module's code twice.
    window: Option<window::CodeWindow>,
}

struct Locked {
    kernel: Kernel,
    /// The virtual address of the kernel's header.
    address: u64,
    pins: pins::Pins,
    modules: Vec<modules::Sealed>,
    approved: Vec<approved::Approved>,
}

impl<H: Hardware> GuestMemory<H> {
    /// Memory in which nothing is sealed yet.
    pub fn new(map: Map<H>) -> Self {
        Self { map, locked: None, linkage: None, link: None, closed: false, window: None }
    }

    /// Lets only approved modules load, and says what they are linked to. It comes before lockdown.
    pub fn require_approval(&mut self, linkage: Linkage) {
        self.linkage = Some(linkage);
    }

    /// Lets modules' code lie only in `window`, and at each address only once. It comes before lockdown.
    pub fn confine_code(&mut self, window: Window) -> Result<(), Error> {
        self.window = Some(window::CodeWindow::new(window)?);
        Ok(())
    }

    /// Whether [`Self::confine_code`] holds.
    pub fn confines_code(&self) -> bool {
        self.window.is_some()
    }

    /// Refuses every module from now on, even one that is half linked.
    pub fn close_modules(&mut self) {
        self.closed = true;
    }

    /// Which modules may load now.
    pub fn modules(&self) -> Modules {
        match (self.closed, self.linkage) {
            (true, _) => Modules::Deny,
            (false, Some(_)) => Modules::Approved,
            (false, None) => Modules::Verify,
        }
    }

    fn allow_only(&self, rule: Modules) -> Result<(), Error> {
        (self.modules() == rule).then_some(()).ok_or(Error::Denied)
    }

    /// Stores `value` in a pinned page table on the guest's behalf, unless it would change a pinned
    /// entry. What it maps will not be executable at EL1.
    pub fn write_table(&mut self, address: u64, value: u64) -> Result<(), Error> {
        self.locked.as_ref().ok_or(Error::NotSealed)?.pins.write(&self.map, address, value)
    }
}
