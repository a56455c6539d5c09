//! From firmware's jump to the guest's first instruction. All of this is unmapped before that runs.

mod build_guest;
mod claims;
pub mod efi_application;
mod entropy;
mod find_pack;
mod find_redistributors;
mod its_setup;
mod load_kernel;
mod own_map;
mod probe;
mod simd_sieve;
mod smmu_setup;
mod start_log;
mod summary;
mod take_memory;
mod wipe;

use aarch64_cpu::registers::{ESR_EL2, FAR_EL2, MPIDR_EL1, Readable};
use smccc::{Hvc, Smc, psci};
use xomvisor_guest_loader::boot_files::BootFiles;
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::machine::{self, Machine};
use xomvisor_guest_loader::module_trust::Wishes;
use xomvisor_guest_loader::tree::{self, Node, Tree};
use xomvisor_guest_loader::{Error, pack};
use xomvisor_memory::Region;
use xomvisor_policy::fields::ESR;

use self::build_guest::Inputs;
use crate::arch::own_memory::{self, ram};
use crate::arch::{cache, cpu, key_page};
use crate::drivers::firmware;
use crate::guest::{GUEST, Guest, Start, power};

/// MPIDR_EL1's four affinity fields, which are a CPU's name in PSCI and in the device tree.
const AFFINITY: u64 = 0xff_00ff_ffff;

/// The first Rust code to run. Failures before there is a console can only power off.
pub extern "C" fn cold_start(tree_address: u64) -> ! {
    // SAFETY: nothing has been allocated since `cold_entry`.
    unsafe { own_map::start_pool() };
    let Some(place) = find_tree(tree_address) else { firmware::power_off() };
    let unfit = unfit_cpu();
    if unfit.is_none() && own_map::enable(place).is_err() {
        firmware::power_off();
    }
    // SAFETY: it is mapped and outside our image, and `Layout` keeps all else out of it.
    let blob = unsafe { ram(place) };
    let Ok(tree) = Tree::open(blob) else { firmware::power_off() };
    if let Some(reason) = unfit {
        refuse_early(&tree, reason);
    }
    start_log::attach(&tree);

    let (guest, start) = prepare(&tree, place).unwrap_or_else(|error| refuse(error));
    summary::protections(&guest);

    // The tree holds the seed. The stack, which holds the keys, is wiped last.
    wipe::bytes(blob);
    cache::flush(place);
    power::leave_boot(GUEST.call_once(|| guest), start, &mut own_map::tables())
}

/// Says why there will be no boot, and powers off.
fn refuse(error: Error) -> ! {
    log::error!("{error}");
    firmware::power_off()
}

/// If the fault that boot has taken is an external abort, the tree has described something that is not there.
pub fn refuse_absent_device() {
    if !(ESR::EC::DataAbortSame + ESR::FSC::ExternalAbort).matches_all(ESR_EL2.get()) {
        return;
    }
    let address = FAR_EL2.get();
    if start_log::is_uart_at(address) {
        key_page::wipe();
        let _ = psci::system_off::<Smc>();
        cpu::park();
    }
    log::error!("nothing answers at {address:#x}: correct the device tree, or remove that node");
    firmware::power_off()
}

/// Reads what the tree at `place` and any pack ask for, and builds that guest.
fn prepare(tree: &Tree, place: Region) -> Result<(Guest, Start), Error<'static>> {
    tree.check()?;
    let machine = Machine::read(tree, MPIDR_EL1.get() & AFFINITY)?;
    let mut layout = claims::start(&machine, place)?;
    let pack = find_pack::find(&machine, place, &mut layout)?;
    let root = tree.root();
    let chosen = root.child("chosen");

    let mut packed_tree = None;
    if let Some(pack) = &pack
        && let Some(config) = pack.config
    {
        packed_tree = Some(open_packed_tree(config, &root)?);
    }
    let settings = packed_tree.as_ref().unwrap_or(tree).root();
    let settings_chosen = settings.child("chosen");
    // This error quotes the tree, and so cannot outlive it.
    let (config, test_keys) = Config::read(&settings, settings_chosen.as_ref())
        .unwrap_or_else(|error| refuse(error.into()));
    summary::test_modes(&config, test_keys.is_some());
    log::set_max_level(config.log_level);

    let files = match pack {
        Some(pack) => pack.files.complete(chosen.as_ref())?,
        None => BootFiles::read(chosen.as_ref())?,
    };
    let wishes = Wishes::read(settings_chosen.as_ref());
    let inputs = Inputs { tree, chosen: chosen.as_ref(), config, wishes, test_keys, files };
    build_guest::build(&machine, layout, inputs)
}

/// The settings of a pack, which firmware's tree at `root` must not have as well.
fn open_packed_tree(config: Region, root: &Node) -> Result<Tree<'static>, Error<'static>> {
    // SAFETY: `find_pack::find` has claimed it, and gives out nothing else that overlaps it.
    let tree = Tree::open(unsafe { ram(config) })?;
    tree.check()?;
    if config::is_anywhere(root) {
        return Err(pack::Error::Twice("settings for xomvisor").into());
    }
    Ok(tree)
}

fn find_tree(address: u64) -> Option<Region> {
    let header = Region::new(address, tree::HEADER_SIZE as u64)?;
    if address == 0 || header.overlaps(own_memory::image()) {
        return None;
    }
    // SAFETY: the MMU is off, and by the boot protocol nothing else is running.
    let size = tree::total_size(unsafe { ram(header) }).ok()?;
    let whole = Region::new(address, size as u64)?;
    if whole.overlaps(own_memory::image()) { None } else { Some(whole) }
}

/// Why the MMU cannot be turned on, if it cannot.
fn unfit_cpu() -> Option<&'static str> {
    if !own_map::at_el2() {
        return Some(own_map::NOT_AT_EL2);
    }
    if own_map::has_only_vhe() {
        return Some("this CPU's EL2 works only with VHE: use one with FEAT_E2H0");
    }
    None
}

fn refuse_early(tree: &Tree, reason: &str) -> ! {
    start_log::report_early(tree, reason);
    if !own_map::at_el2() && machine::psci_method_is(tree, "hvc") == Some(true) {
        let _ = psci::system_off::<Hvc>();
    }
    firmware::power_off()
}
