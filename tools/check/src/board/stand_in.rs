//! What takes the place of the board and its boot loader while the loader runs on the host.

use std::cell::RefCell;

use anyhow::Result;
use log::{LevelFilter, Log, Metadata, Record};
use xomvisor_guest_loader::devices::Probe;
use xomvisor_guest_loader::machine;
use xomvisor_guest_loader::map_plan::{GIC_FRAME, Redistributor};
use xomvisor_guest_loader::tree::Tree;
use xomvisor_guest_loader::{Error, from_tree, uefi_tree};
use xomvisor_memory::{Hardware, Physical, Ram, Region, Tlb, Virtual};
use xomvisor_policy::smmu_queues::MAX_STREAM_BITS;

/// Hardware that lacks nothing, and that no guest runs on.
pub struct StandIn;

impl Probe for StandIn {
    fn smmu(&mut self, _: Region, _: u32) -> Result<u32, &'static str> {
        Ok(MAX_STREAM_BITS)
    }

    fn its(&mut self, _: Region) -> Result<(), &'static str> {
        Ok(())
    }
}

/// Laying a map out uses none of this.
impl Hardware for StandIn {
    fn cpu_tlb(&self) -> &dyn Tlb {
        &()
    }

    fn device_tlb(&self) -> &dyn Tlb {
        &()
    }

    fn translate(&self, _: Virtual) -> Option<Physical> {
        None
    }

    fn read(&self, _: Ram) -> u64 {
        0
    }

    fn write(&self, _: Ram, _: u64) {}

    fn flush(&self, _: Ram) {}

    fn invalidate_instructions(&self) {}
}

/// One at the start of each region.
pub fn redistributors(
    region: Region,
    _: Option<u64>,
) -> Result<Vec<Redistributor>, Error<'static>> {
    let frames = region.below(region.start() + 2 * GIC_FRAME);
    if frames.size() == 0 {
        return Ok(Vec::new());
    }
    Ok(vec![Redistributor { frames, virtual_controls: None }])
}

/// Whether the loader takes a tree without RAM once it has been given some, as UEFI gives it.
pub fn with_ram(tree: &Tree, boot_cpu: u64) -> Result<Result<(), machine::Error>> {
    let mut blob = vec![0; tree.content_size() + uefi_tree::GROWTH];
    let facts = uefi_tree::Facts { ram: vec![Region::page_of(0)], ..Default::default() };
    let size = uefi_tree::write_tree(tree, facts, &mut blob)?;
    Ok(from_tree::read(&Tree::open(&mut blob[..size])?, boot_cpu).map(drop))
}

thread_local! {
    static WARNINGS: RefCell<Vec<String>> = RefCell::default();
}

impl Log for StandIn {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        WARNINGS.with_borrow_mut(|list| list.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// Runs `boot`, and collects what it warns of. In a program that has a logger of its own, that gets it all.
pub fn warnings_of<T>(boot: impl FnOnce() -> T) -> (T, Vec<String>) {
    if log::set_logger(&StandIn).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
    WARNINGS.set(Vec::new());
    let outcome = boot();
    (outcome, WARNINGS.take())
}
