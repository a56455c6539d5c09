//! Which UART the hypervisor prints on.

use xomvisor_console::uart::State::{Clear, Set};
use xomvisor_console::uart::Uart;

use crate::machine::Console;
use crate::tree::{Node, Tree};

const PL011: &[&str] = &["arm,pl011", "arm,sbsa-uart"];
const CADENCE: &[&str] = &["cdns,uart-r1p8", "cdns,uart-r1p12", "xlnx,xuartps", "xlnx,zynqmp-uart"];
const IMX: &[&str] = &["fsl,imx6q-uart", "fsl,imx21-uart"];
/// The 8250 family, with registers a byte apart unless the node says otherwise.
const NS16550: &[&str] = &[
    "ns16550a",
    "ns16550",
    "ns8250",
    "ns16750",
    "snps,dw-apb-uart",
    "nvidia,tegra20-uart",
    "nuvoton,npcm750-uart",
];
/// Those whose registers are words, though the node does not say so.
const NS16550_IN_WORDS: &[&str] =
    &["mediatek,mt6577-uart", "ti,am654-uart", "brcm,bcm2835-aux-uart", "brcm,bcm7271-uart"];

/// Every model that can be the console.
pub const MODELS: [&[&str]; 5] = [PL011, NS16550, NS16550_IN_WORDS, CADENCE, IMX];

fn describe(node: &Node) -> Option<Console> {
    let mut enable = None;
    let uart = if node.is_one_of(PL011) {
        Uart::PL011
    } else if node.is_one_of(CADENCE) {
        // TX_EN and RX_EN in CR.
        enable = Some(0x14);
        // FIFO, and TXFULL and TXEMPTY in SR.
        Uart { data: 0x30, status: 0x2c, width: 4, ready: Clear(4), idle: Set(3) }
    } else if node.is_one_of(IMX) {
        // UTXD, and TXFULL and TXEMPTY in UTS.
        Uart { data: 0x40, status: 0xb4, width: 4, ready: Clear(4), idle: Set(6) }
    } else if node.is_one_of(NS16550_IN_WORDS) {
        ns16550(node, 2, 4)?
    } else if node.is_one_of(NS16550) {
        ns16550(node, 0, 1)?
    } else {
        return None;
    };
    if !node.is_enabled() {
        return None;
    }
    Console::new(node.registers().next()?, uart, enable)
}

fn ns16550(node: &Node, usual_shift: u64, usual_width: u64) -> Option<Uart> {
    let data = node.number("reg-offset").unwrap_or(0);
    let shift = node.number("reg-shift").unwrap_or(usual_shift);
    let width = node.number("reg-io-width").unwrap_or(usual_width);
    let is_sound = data < 1 << 32 && shift < 16 && matches!(width, 1 | 2 | 4);
    if !is_sound || node.has("big-endian") {
        return None;
    }
    Some(Uart::ns16550(data, 1 << shift, width))
}

/// Calls `visit` on the node that `stdout-path` names or, without one, the alias `serial0`.
pub fn named<T>(tree: &Tree, visit: &mut dyn FnMut(&Node) -> Option<T>) -> Option<T> {
    let root = tree.root();
    let wish = root.child("chosen").and_then(|chosen| chosen.string("stdout-path"));
    let name = wish.unwrap_or("serial0").split(':').next()?;
    let path = if name.starts_with('/') { name } else { root.child("aliases")?.string(name)? };
    root.at_path(path, visit)
}

/// The [`named`] UART, or else the first PL011. Another that nothing names may have its clock off.
pub fn find(tree: &Tree) -> Option<Console> {
    if let Some(console) = named(tree, &mut describe) {
        return Some(console);
    }
    tree.root().search(&mut |node| if node.is_one_of(PL011) { describe(node) } else { None })
}
