//! From firmware's jump to the guest's first instruction.

mod claims;
mod console;
mod entropy;
mod gic;
mod hardware;
mod kernel;
mod memory;
mod mmu;
mod pack;
mod sieve;
mod smmu;
mod summary;
pub mod uefi;

use alloc::vec::Vec;
use core::cell::RefCell;

use aarch64_cpu::registers::{ESR_EL2, FAR_EL2, MPIDR_EL1, Readable};
use smccc::{Hvc, Smc, psci};
use spin::Once;
use xomvisor_abi::descriptor::Window;
use xomvisor_guest_loader::approval::Wishes;
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::devices::Devices;
use xomvisor_guest_loader::guest_tree::{self, Edits};
use xomvisor_guest_loader::keys::KEYS_SIZE;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::{self, Machine};
use xomvisor_guest_loader::map::Plan;
use xomvisor_guest_loader::modules::Modules;
use xomvisor_guest_loader::reserved::Reserved;
use xomvisor_guest_loader::tree::{self, Tree};
use xomvisor_guest_loader::{Error, image};
use xomvisor_memory::approval::Trust;
use xomvisor_memory::{GuestMemory, Linkage, Map, MsiBudget, Page, Region};
use xomvisor_policy::fields::ESR;
use xomvisor_policy::workarounds::Workarounds;

use self::hardware::Hardware;
use crate::arch::features::{Features, Untouchable};
use crate::arch::layout::{self, BOOT_STACK_SIZE, ram};
use crate::arch::{cache, cpu, pool, secret};
use crate::drivers::firmware;
use crate::guest::{Board, Cpu, GUEST, Guest, Start, State, Watched, power};

/// MPIDR_EL1's four affinity fields, which are a CPU's name in PSCI and in the device tree.
const AFFINITY: u64 = 0xff_00ff_ffff;

/// The first Rust code to run. Failures before there is a console can only power off.
pub extern "C" fn cold_start(tree_address: u64) -> ! {
    // SAFETY: nothing has been allocated since `cold_entry`.
    unsafe { mmu::start_pool() };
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
    console::attach(&tree);

    let (guest, start) = prepare(&tree, place).unwrap_or_else(|error| refuse(error));
    summary::protections(&guest);

    // The tree holds the seed and the stack holds the keys.
    memory::wipe(blob);
    cache::flush(place);
    let stack = BOOT_STACK_SIZE - size_of::<cpu::Local>() as u64;
    power::run_guest(GUEST.call_once(|| guest), start, stack)
}

/// Says why there will be no boot, and powers off.
fn refuse(error: Error) -> ! {
    log::error!("{error}");
    firmware::power_off()
}

/// If the fault that boot has taken is an external abort, the tree has described something that is not there.
pub fn refuse_absent_device() {
    let (address, esr) = (FAR_EL2.get(), ESR_EL2.get());
    if !(ESR::EC::DataAbortSame + ESR::FSC::ExternalAbort).matches_all(esr) {
        return;
    }
    if console::is_at(address) {
        secret::wipe();
        let _ = psci::system_off::<Smc>();
        cpu::park();
    }
    log::error!("nothing answers at {address:#x}: correct the device tree, or remove that node");
    firmware::power_off()
}

fn prepare(tree: &Tree, place: Region) -> Result<(Guest, Start), Error<'static>> {
    tree.check()?;
    let machine = Machine::read(tree, MPIDR_EL1.get() & AFFINITY)?;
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
    summary::test_modes(&config, test_keys.is_some());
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
    claims::files(&mut layout, &modules)?;
    let by_uefi = chosen.is_some_and(|it| it.bytes(xomvisor_guest_loader::uefi::SEED).is_some());
    let wipes = config.wipe_free_memory.unwrap_or(by_uefi);
    if wipes {
        memory::wipe_free(&layout);
    }
    let features = Features::read();
    let placed = kernel::place(&mut layout, &modules, features)?;
    if config.require_protected && !placed.is_protected() {
        return Err(image::Error::NotProtected.into());
    }
    // Without lockdown nothing can be sealed, and so nothing linked.
    let approval = placed.approval(wishes)?.filter(|_| !config.skip_lockdown);
    let window = placed.window();
    let own = memory::take(&mut layout, &machine.cpus, u64::from(config.extra_pool_kib) << 10)?;
    summary::machine(machine, &own.regions);
    log::info!("guest: {placed}");
    summary::grants(&config);

    let mut hardware = Hardware::default();
    let devices = &Devices::choose(tree, &config, &mut hardware);
    let reserved = &Reserved::read(tree, devices);
    claims::map_ram(machine, &reserved.withheld)?;
    let mut map = hardware.blank_map(devices, features)?;
    let files: Vec<_> = modules.initrd.into_iter().chain([placed.home()]).collect();
    let numbers = RefCell::new(Vec::new());
    let redistributors =
        &|region, stride| gic::find_redistributors(region, stride, &mut numbers.borrow_mut());
    Plan { machine, devices, reserved, files: &files, own: &own.regions, redistributors }
        .lay_out(tree, &mut map)?;

    let (keys, seeds) = entropy::derive(chosen, test_keys, placed.is_protected(), wipes)?;
    let (entry, kernel) = placed.provision(keys.filter(|_| features.pauth)).seal(&mut map)?;
    hardware.confine_devices(&map)?;
    let is_hidden = &|address| map.page(address) == Page::Hidden;
    let edits = Edits { modules, seeds, devices, hypervisor: &own.regions, is_hidden };
    let context = write_guest_tree(tree, &edits, &mut layout)?;

    let smmus = map.hardware.smmus.0;
    let (memory, trust) = admit(map, approval, window, &config)?;
    let cpus = alloc::vec![Cpu::default(); own.cpus.len()];
    let msi_budget = MsiBudget::share_of(pool::free());
    let state = State { memory, cpus, msis: hardware.msis, msi_budget, auth_failures: 0 };
    let guest = Guest {
        settings: config.settings(),
        features,
        untouchable: untouchable(&modules),
        workarounds: Workarounds::discover(firmware::discover),
        firmware_calls: config.firmware_calls,
        cpus: own.cpus,
        smmus,
        redistributors: numbers.into_inner(),
        kernel,
        trust,
        lock: Once::new(),
        header: Once::new(),
        state: Watched::new(state),
        log_limit: Default::default(),
    };
    Ok((guest, Start { entry, context, vectors: 0 }))
}

/// Settles which modules may load, who can approve one, and where their code may go.
fn admit(
    map: Map<Board>,
    approval: Option<(Trust, Linkage)>,
    window: Option<Window>,
    config: &Config,
) -> Result<(GuestMemory<Board>, Trust), Error<'static>> {
    let (mut memory, (trust, linkage)) = (GuestMemory::new(map), approval.unzip());
    linkage.into_iter().for_each(|linkage| memory.require_approval(linkage));
    if config.deny_modules {
        memory.close_modules();
    } else if let Some(window) = window {
        memory.confine_code(window)?;
    }
    Ok((memory, trust.unwrap_or_default()))
}

/// These are Linux's own words for firmware that traps a feature which the CPU announces.
fn untouchable(modules: &Modules) -> Untouchable {
    let [mpam, sve, sme] =
        ["arm64.nompam", "arm64.nosve", "arm64.nosme"].map(|word| modules.has_argument(word));
    Untouchable { mpam, sve, sme }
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
        return Some(mmu::NOT_AT_EL2);
    }
    mmu::has_only_vhe().then_some("this CPU's EL2 works only with VHE: use one with FEAT_E2H0")
}

fn refuse_early(tree: &Tree, reason: &str) -> ! {
    console::report_early(tree, reason);
    if !mmu::at_el2() && machine::psci_method_is(tree, "hvc") == Some(true) {
        let _ = psci::system_off::<Hvc>();
    }
    firmware::power_off()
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
