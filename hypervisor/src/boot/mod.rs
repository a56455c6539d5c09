//! From firmware's jump to the guest's first instruction.

mod claims;
mod entropy;
mod kernel;
mod map;
mod pack;
mod sieve;

use alloc::vec::Vec;

use smccc::{Hvc, psci};
use xomvisor_guest_loader::approval::Wishes;
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::guest_tree::{self, Edits};
use xomvisor_guest_loader::keys::KEYS_SIZE;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::{self, Machine};
use xomvisor_guest_loader::modules::Modules;
use xomvisor_guest_loader::tree::{self, Tree};
use xomvisor_guest_loader::{Error, Size, image};
use xomvisor_memory::{Page, Region};

use crate::arch::features::{self, Features, Untouchable};
use crate::arch::layout::{self, ram};
use crate::arch::{cache, cpu, mmu, pool};
use crate::drivers::{console, firmware};
use crate::guest::{GUEST, Guest, Start, power, protections};

/// The first Rust code to run. Failures before there is a console can only power off.
pub extern "C" fn cold_start(tree_address: u64) -> ! {
    // SAFETY: the linker script sets the region aside, and this runs once.
    unsafe { pool::add(layout::pool()) };
    let Some(place) = find_tree(tree_address) else { firmware::power_off() };
    let unfit = unfit_cpu();
    if unfit.is_none() && mmu::enable(place).is_err() {
        firmware::power_off();
    }
    // SAFETY: it is mapped and outside our image, and `Layout` keeps all else out of it.
    let blob = unsafe { ram(place) };
    let Ok(tree) = Tree::open(blob) else { firmware::power_off() };
    if let Some(reason) = unfit {
        refuse_early(&tree, reason);
    }
    machine::console(&tree).into_iter().for_each(console::attach);

    let (guest, start) = prepare(&tree, place).unwrap_or_else(|error| refuse(error));
    protections::summarise(&guest);

    // The tree holds the seed and the stack holds the keys.
    wipe(blob);
    cache::flush(place);
    power::run_guest(GUEST.call_once(|| guest), start, true)
}

/// Says why there will be no boot, and powers off.
fn refuse(error: Error) -> ! {
    log::error!("{error}");
    firmware::power_off()
}

fn prepare(tree: &Tree, place: Region) -> Result<(Guest, Start), Error<'static>> {
    tree.check()?;
    let machine = Machine::read(tree, cpu::affinity())?;
    let mut layout = claims::start(&machine, place)?;
    let pack = pack::find(&machine, place, &mut layout)?;
    let root = tree.root();
    let packed_tree = pack.as_ref().and_then(|pack| pack.config);
    let packed_tree = packed_tree.map(|config| open_packed_tree(config, &root)).transpose()?;

    let settings = packed_tree.as_ref().unwrap_or(tree).root();
    let (chosen, settings_chosen) = (root.child("chosen"), settings.child("chosen"));
    // This error quotes the tree, and so cannot outlive it.
    let (config, test_keys) = Config::read(&settings, settings_chosen.as_ref())
        .unwrap_or_else(|error| refuse(error.into()));
    warn_of_test_modes(&config, test_keys.is_some());
    log::set_max_level(config.log_level);
    let modules = match pack {
        Some(pack) => pack.modules.complete(chosen.as_ref())?,
        None => Modules::read(chosen.as_ref())?,
    };
    let wishes = Wishes::read(settings_chosen.as_ref());
    load(tree, chosen.as_ref(), &machine, layout, Inputs { config, wishes, test_keys, modules })
}

/// The settings of a pack, which firmware's tree at `root` must not have as well.
fn open_packed_tree(config: Region, root: &tree::Node) -> Result<Tree<'static>, Error<'static>> {
    // SAFETY: `pack::find` has claimed it, and gives out nothing else that overlaps it.
    let tree = Tree::open(unsafe { ram(config) })?;
    tree.check()?;
    if config::is_anywhere(root) {
        return Err(xomvisor_guest_loader::pack::Error::Twice("settings for xomvisor").into());
    }
    Ok(tree)
}

/// What the device tree and the pack ask for between them.
struct Inputs<'a> {
    config: Config,
    wishes: Wishes<'a>,
    test_keys: Option<&'a [u8; KEYS_SIZE]>,
    modules: Modules<'a>,
}

fn load(
    tree: &Tree,
    chosen: Option<&tree::Node>,
    machine: &Machine,
    mut layout: Layout,
    Inputs { config, wishes, test_keys, modules }: Inputs,
) -> Result<(Guest, Start), Error<'static>> {
    let features = Features::read();
    let placed = kernel::place(&mut layout, &modules, features)?;
    if config.require_protected && !placed.is_protected() {
        return Err(image::Error::NotProtected.into());
    }
    // Without lockdown nothing can be sealed, and so nothing linked.
    let approval = placed.approval(wishes)?.filter(|_| !config.skip_lockdown);
    let own = take_memory(&config, &mut layout)?;
    announce(machine, &own, &placed);

    let files: Vec<_> = modules.initrd.into_iter().chain([placed.home()]).collect();
    let (mut map, devices) = map::build(tree, machine, &config, features, &files, &own)?;
    let (keys, seeds) = entropy::derive(chosen, test_keys, placed.is_protected())?;
    let (entry, kernel) = placed.provision(keys.filter(|_| features.pauth)).seal(&mut map)?;
    map::confine_devices(&map)?;
    let is_hidden = &|address| map.page(address) == Page::Hidden;
    let edits = Edits { modules, seeds, devices, hypervisor: &own, is_hidden };
    let context = write_guest_tree(tree, &edits, &mut layout)?;

    // These are Linux's own words for firmware that traps a feature which the CPU announces.
    let [mpam, sve, sme] =
        ["arm64.nompam", "arm64.nosve", "arm64.nosme"].map(|word| modules.has_argument(word));
    let untouchable = Untouchable { mpam, sve, sme };
    let guest =
        Guest::new(config.settings(), features, untouchable, machine.cpus.clone(), kernel, map);
    Ok((guest.admitting(approval), Start { entry, context, vectors: 0 }))
}

/// A tree may be a megabyte of padding. In blocks, this takes a third of the instructions that `memset` does.
fn wipe(bytes: &mut [u8]) {
    let (before, blocks, after) = bytemuck::pod_align_to_mut::<u8, [u64; 8]>(bytes);
    for block in blocks {
        *block = [0; 8];
        zeroize::optimization_barrier(block);
    }
    before.fill(0);
    after.fill(0);
    zeroize::optimization_barrier(bytes);
}

fn find_tree(address: u64) -> Option<Region> {
    let outside_image = |region: &Region| address != 0 && !region.overlaps(layout::image());
    let header = Region::new(address, tree::HEADER_SIZE as u64).filter(outside_image)?;
    // SAFETY: the MMU is off, and by the boot protocol nothing else is running.
    let size = tree::total_size(unsafe { ram(header) }).ok()?;
    Region::new(address, size as u64).filter(outside_image)
}

/// Why the MMU cannot be turned on, if it cannot.
fn unfit_cpu() -> Option<&'static str> {
    if !mmu::at_el2() {
        return Some(
            "xomvisor was not started at EL2: have firmware enter it there (QEMU: -M virt,virtualization=on)",
        );
    }
    features::has_only_vhe().then_some("this CPU's EL2 works only with VHE: use one with FEAT_E2H0")
}

fn refuse_early(tree: &Tree, reason: &str) -> ! {
    machine::console(tree).into_iter().for_each(|uart| console::report_early(uart, reason));
    if !mmu::at_el2() && machine::psci_method_is(tree, "hvc") == Some(true) {
        let _ = psci::system_off::<Hvc>();
    }
    firmware::power_off()
}

/// These come before the log level applies, so that nothing can silence them.
fn warn_of_test_modes(config: &Config, test_keys: bool) {
    if test_keys {
        log::warn!(
            "TEST KEYS: the keys come from the device tree and are NOT SECRET; remove test-keys"
        );
    }
    if config.skip_lockdown {
        log::warn!("NO LOCKDOWN: the kernel is NOT PROTECTED; remove test-skip-lockdown");
    }
}

fn announce(machine: &Machine, own: &[Region], kernel: &kernel::Placed) {
    log::info!(
        "version {}: {} CPU(s), {} of RAM, {} kept from the guest at {:#x}",
        env!("CARGO_PKG_VERSION"),
        machine.cpus.len(),
        Size(machine.ram_size()),
        Size(own.iter().map(|region| region.size()).sum()),
        layout::image().start(),
    );
    log::info!("guest: {kernel}");
}

/// The hypervisor's memory: its image, and any extra pool that the configuration asks for.
fn take_memory(config: &Config, layout: &mut Layout) -> Result<Vec<Region>, Error<'static>> {
    let mut own = alloc::vec![layout::image()];
    if config.extra_pool_kib != 0 {
        let extra = layout.allocate("the extra pool", u64::from(config.extra_pool_kib) << 10)?;
        // SAFETY: `allocate` gives mapped RAM that nothing else occupies, and stage 2 will hide it.
        unsafe { pool::add(extra) };
        own.push(extra);
    }
    Ok(own)
}

fn write_guest_tree(
    tree: &Tree,
    edits: &Edits,
    layout: &mut Layout,
) -> Result<u64, Error<'static>> {
    let place =
        layout.allocate("the guest's device tree", guest_tree::size_bound(tree, edits) as u64)?;
    // SAFETY: `allocate` gives mapped RAM that nothing else occupies.
    guest_tree::write(tree, edits, unsafe { ram(place) })?;
    cache::flush(place);
    log::debug!("the guest's device tree is at {place}");
    Ok(place.start())
}
