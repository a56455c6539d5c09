//! A device tree, through all that boot does with one.

#![no_main]

use xomvisor_guest_loader::boot_files::BootFiles;
use xomvisor_guest_loader::command_line::{self, Additions};
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::devices::{Devices, Probe};
use xomvisor_guest_loader::guest_tree::{self, Edits};
use xomvisor_guest_loader::keys::Entropy;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::reserved::Reserved;
use xomvisor_guest_loader::tree::Tree;
use xomvisor_guest_loader::{from_tree, packed_tree, uefi_tree};
use xomvisor_memory::Region;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut blob = bytes.to_vec();
    // The hypervisor takes the size from the header.
    if let Some(size) = blob.get_mut(4..8) {
        size.copy_from_slice(&(bytes.len() as u32).to_be_bytes());
    }
    if let Ok(tree) = Tree::open(&mut blob) {
        boot(&tree);
    }
});

/// It goes on after an error, to reach more code with each input.
fn boot(tree: &Tree) {
    let root = tree.root();
    let chosen = root.child("chosen");
    let _ = (from_tree::find_uart::find(tree), config::is_anywhere(&root));
    let settings = Config::read(&root, chosen.as_ref()).map_err(|error| error.to_string());
    let page = Region::page_of(0x4000_0000);
    let packed = BootFiles { kernel: page, initrd: None, bootargs: None };
    let modules =
        BootFiles::read(chosen.as_ref()).or(packed.complete(chosen.as_ref())).unwrap_or(packed);
    if let Ok(memory) = from_tree::read_memory(tree) {
        let mapped = memory.ram_without(&memory.no_map);
        assert!(!mapped.iter().any(|part| memory.no_map.iter().any(|hole| hole.overlaps(*part))));
        let mut layout = Layout::new(&memory);
        let _ = (layout.claim("", modules.kernel), layout.allocate("", memory.ram_size() >> 20));
    }

    let Ok(machine) = &from_tree::read(tree, 0).or_else(|_| from_tree::read_devices(tree)) else {
        return;
    };
    let devices = &Devices::choose(machine, &settings.unwrap_or_default().0, &mut Fit);
    let _ = Reserved::sort(machine, devices);
    assert!(devices.grants(machine).all(|(_, region, _)| region.round_out().contains(region)));
    let mut entropy = Entropy::default();
    let _ = chosen.as_ref().map(|chosen| entropy.add_seeds(chosen));
    let seeds = entropy.derive().ok().map(|(_, seeds)| seeds);
    let edits = Edits {
        news: Default::default(),
        files: modules,
        seeds,
        machine,
        devices,
        hypervisor: &[page],
        is_hidden: &|address| address < page.start(),
    };
    let mut out = vec![0; guest_tree::size_bound(tree, &edits)];
    if let Ok(size) = guest_tree::write(tree, &edits, &mut out) {
        let written = Tree::open(&mut out[..size]).expect("the guest's tree is sound");
        assert!(written.check().is_ok());
    }

    let mut out = vec![0; tree.content_size() + uefi_tree::GROWTH];
    let bootargs = modules.bootargs.and_then(uefi_tree::command_line);
    let facts = uefi_tree::Facts { ram: vec![page], bootargs, ..Default::default() };
    let size = uefi_tree::write_tree(tree, facts, &mut out).expect("there is room for the copy");
    let copy = Tree::open(&mut out[..size]).expect("the copy is sound");

    for loaders in [tree, &copy] {
        if let Ok(mut blob) = packed_tree::complete(tree, loaders) {
            Tree::open(&mut blob).expect("the completed tree is sound");
        }
    }
    let additions = Additions { secure_boot: true, no_virtio_mem: true };
    if let Ok(Some(line)) = command_line::complete(modules.bootargs, additions) {
        assert!(line.len() <= command_line::MAX_LENGTH + 1);
    }
    let _ = uefi_tree::write_stub(Some(tree), &mut vec![0; uefi_tree::GROWTH]);
}

/// Hardware that lacks nothing.
struct Fit;

impl Probe for Fit {
    fn smmu(&mut self, _: Region, _: u32) -> Result<u32, &'static str> {
        Ok(16)
    }

    fn its(&mut self, _: Region) -> Result<(), &'static str> {
        Ok(())
    }
}
