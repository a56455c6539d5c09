//! Describes the machine from its device tree.

mod carve_outs;
mod device_nodes;
pub mod find_uart;
mod memory_nodes;
pub(crate) mod quirks;
mod requesters;

pub use self::device_nodes::{device_of, path_of};
pub use self::memory_nodes::read_memory;
pub(crate) use self::memory_nodes::{ram, read_reserved};
use crate::machine::{Error, Machine};
use crate::tree::{Node, Tree};

const VIRTUAL_MACHINE: &str = "linux,dummy-virt";

/// Reads the tree. `boot_cpu` is the affinity value of the CPU that is running.
pub fn read(tree: &Tree, boot_cpu: u64) -> Result<Machine, Error> {
    if psci_method_is(tree, "smc") != Some(true) {
        return Err(Error::NoPsci);
    }
    let memory = read_memory(tree)?;
    let mut machine = read_devices(tree)?;
    machine.memory = memory;
    add_cpus(&mut machine, &tree.root(), boot_cpu)?;
    Ok(machine)
}

/// Reads all but RAM and the CPUs.
pub fn read_devices(tree: &Tree) -> Result<Machine, Error> {
    let root = tree.root();
    let mut machine = Machine::new();
    machine.console = find_uart::find(tree);
    machine.is_virtual = root.is_compatible(VIRTUAL_MACHINE);
    add_idle_states(&mut machine, &root);
    device_nodes::add_all(&mut machine, &root)?;
    carve_outs::add_all(&mut machine, &root)?;
    Ok(machine)
}

fn add_cpus(machine: &mut Machine, root: &Node, boot_cpu: u64) -> Result<(), Error> {
    let list = root.child("cpus").ok_or(Error::NoBootCpu(boot_cpu))?;
    let cpus = || list.children().filter(|node| node.has_type("cpu"));
    if cpus().any(|cpu| cpu.string("enable-method").is_some_and(|method| method != "psci")) {
        return Err(Error::EnableMethod);
    }
    if !machine.add_cpus(cpus().filter_map(|cpu| cpu.number("reg")), boot_cpu) {
        return Err(Error::NoBootCpu(boot_cpu));
    }
    Ok(())
}

/// Linux asks for the states of a whole domain only in PSCI's OS-initiated mode, which the guest does not get.
fn add_idle_states(machine: &mut Machine, root: &Node) {
    root.walk(&mut |node| {
        if let Some(Ok(cell)) = node.bytes("arm,psci-suspend-param").map(<[u8; 4]>::try_from)
            && node.is_compatible("arm,idle-state")
            && node.is_enabled()
        {
            machine.add_idle_state(u32::from_be_bytes(cell));
        }
    });
}

/// Whether a node describes PSCI with the standard function numbers.
pub(crate) fn is_psci(node: &Node) -> bool {
    node.is_one_of(&["arm,psci-0.2", "arm,psci-1.0"])
}

/// Whether firmware takes PSCI calls by the instruction `method`. `None` if it takes none.
pub fn psci_method_is(tree: &Tree, method: &str) -> Option<bool> {
    tree.root().search(&mut |node| {
        if is_psci(node) { Some(node.string("method") == Some(method)) } else { None }
    })
}
