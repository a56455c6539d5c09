//! What xomvisor would make of a board's device tree. The verdicts are the loader's own.

mod advice;
mod cpus;
mod stand_in;

use anyhow::{Context, Result, anyhow, ensure};
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::{self, Devices};
use xomvisor_guest_loader::find_uart;
use xomvisor_guest_loader::machine::{self, Machine};
use xomvisor_guest_loader::map_plan::Plan;
use xomvisor_guest_loader::reserved::Reserved;
use xomvisor_guest_loader::tree::{self, Node, Tree};
use xomvisor_memory::{Map, PageKind, Physical};

pub use self::advice::Cause;
pub use self::cpus::Cpus;
use self::stand_in::StandIn;

/// A node of the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// Its path.
    pub path: String,
    /// The first entry of its `compatible`, if it has one.
    pub model: Option<String>,
}

/// All that there is to say of a board.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Board {
    /// The tree's `model`.
    pub model: Option<String>,
    /// Why it would not boot, if it would not.
    pub refusal: Option<String>,
    /// Whether the tree leaves it to the boot loader to describe RAM.
    pub lacks_memory: bool,
    /// The UART that the hypervisor prints on.
    pub console: Option<Device>,
    /// The enabled devices that are left out of the guest's tree, with all that is below them.
    pub hidden: Vec<(Device, Cause)>,
    /// What the hypervisor would warn of.
    pub warnings: Vec<String>,
    /// What to set.
    pub advice: Vec<String>,
}

impl Device {
    fn of(node: &Node) -> Self {
        let ancestry = std::iter::successors(Some(node), |node| node.parent());
        let mut names: Vec<_> = ancestry.map(Node::name).collect();
        names.reverse();
        let path = names.join("/");
        let model = node.bytes("compatible").and_then(|list| list.split(|byte| *byte == 0).next());
        Self { path, model: model.map(|name| name.escape_ascii().to_string()) }
    }

    /// Whether `other` is this one, or is below it.
    fn holds(&self, other: &Self) -> bool {
        other.path.strip_prefix(&self.path).is_some_and(|it| it.is_empty() || it.starts_with('/'))
    }
}

impl std::fmt::Display for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.path)?;
        if let Some(model) = &self.model {
            write!(f, " ({model})")?;
        }
        Ok(())
    }
}

/// Whether a file starts as a binary device tree does.
pub fn is_tree(start: &[u8]) -> bool {
    const MAGIC: [u8; 4] = [0xd0, 0x0d, 0xfe, 0xed];
    start.starts_with(&MAGIC)
}

/// Judges a binary tree, with `settings` in place of its own if there are any. It takes the hardware to be as
/// fit as the tree suggests. An error means that the file is no board's tree.
pub fn examine(file: &[u8], settings: Option<&Config>) -> Result<Board> {
    with_tree(file, |tree| examine_tree(tree, settings))
}

fn with_tree<T>(file: &[u8], read: impl FnOnce(&Tree) -> Result<T>) -> Result<T> {
    const DAMAGED: &str = "it is cut short or damaged: build it again with dtc";
    let size = tree::total_size(file).ok().context(DAMAGED)?;
    let mut blob = file.get(..size).context(DAMAGED)?.to_vec();
    read(&Tree::open(&mut blob)?)
}

fn examine_tree(tree: &Tree, settings: Option<&Config>) -> Result<Board> {
    let root = tree.root();
    let cpus = root.child("cpus").context("it has no /cpus: pass a whole board's tree")?;
    let boot_cpu = cpus.children().find_map(|cpu| cpu.number("reg")).unwrap_or(0);

    let mut board = Board { console: console_of(tree), ..Board::default() };
    board.model = root.string("model").map(|model| model.escape_debug().to_string());
    let (outcome, warnings) = stand_in::warnings_of(|| board.boot(tree, boot_cpu, settings));
    board.refusal = outcome.err().map(|error| error.to_string());
    board.warnings = warnings;
    Ok(board)
}

fn console_of(tree: &Tree) -> Option<Device> {
    let registers = find_uart::find(tree)?.registers;
    let is_it = |node: &Node| {
        node.is_in(&find_uart::MODELS)
            && node.is_enabled()
            && node.registers().next() == Some(registers)
    };
    tree.root().search(&mut |node| if is_it(node) { Some(Device::of(node)) } else { None })
}

impl Board {
    /// The steps of a boot that depend only on the tree. Devices are judged even on a board that is refused.
    fn boot(&mut self, tree: &Tree, boot_cpu: u64, settings: Option<&Config>) -> Result<()> {
        tree.check()?;
        let root = tree.root();
        let own = Config::read(&root, root.child("chosen").as_ref())
            .map(|(config, _)| config)
            .map_err(|error| anyhow!("{error}"))?;
        let config = settings.unwrap_or(&own);
        let mut machine = Machine::read(tree, boot_cpu);
        if machine == Err(machine::Error::NoRam) {
            machine = stand_in::machine(tree, boot_cpu)?;
            self.lacks_memory = true;
        }

        let devices = &Devices::choose(tree, config, &mut StandIn);
        let mut map = Map::new(StandIn, 48, true, !devices.smmus.is_empty())?;
        let unknown = Machine::default();
        let plan = Plan {
            machine: machine.as_ref().unwrap_or(&unknown),
            devices,
            reserved: &Reserved::read(tree, devices),
            files: &[],
            own: &[],
            redistributors: &stand_in::redistributors,
        };
        plan.lay_out(tree, &mut map)?;
        let has_gic =
            self.sort(&root, devices, &|address| map.kind(Physical(address)) == PageKind::Hidden);
        self.advice = advice::list(self, tree, config);
        machine?;
        ensure!(
            has_gic,
            "the guest would get no GIC: if it is hidden, declare it or its bus in no-dma-devices"
        );
        Ok(())
    }

    /// Lists what is hidden below `node`, and says whether the guest gets a GIC there.
    fn sort(&mut self, node: &Node, devices: &Devices, is_hidden: &dyn Fn(u64) -> bool) -> bool {
        if devices.hides(node) || devices::is_cut_off(node, is_hidden) {
            self.hidden.push((Device::of(node), Cause::of(node, devices)));
            return false;
        }
        let mut has_gic = node.bytes("interrupt-controller").is_some()
            && node.bytes("compatible").is_some_and(|list| list.windows(3).any(|it| it == b"gic"));
        for child in node.children() {
            has_gic |= self.sort(&child, devices, is_hidden);
        }
        has_gic
    }
}
