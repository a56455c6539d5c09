//! Which UART the hypervisor prints on.

use xomvisor_memory::Region;
use xomvisor_policy::uart::{State, Uart};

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

/// A UART to print on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Console {
    /// Where it is. The offsets in `uart` are aligned, and inside.
    pub registers: Region,
    /// How it works.
    pub uart: Uart,
    /// A value for its first word that turns the transmitter on, if it may be off.
    pub enable: Option<u32>,
}

fn set(bit: u32) -> State {
    (1 << bit, 1 << bit)
}

fn clear(bit: u32) -> State {
    (1 << bit, 0)
}

fn describe(node: &Node) -> Option<Console> {
    let in_words = |data, status, ready, idle| Uart { data, status, width: 4, ready, idle };
    let (uart, enable) = match () {
        // UARTDR, and TXFF and BUSY in UARTFR.
        () if node.is_one_of(PL011) => (in_words(0, 0x18, clear(5), clear(3)), None),
        // FIFO, TXFULL and TXEMPTY in SR, and TX_EN with RX_EN in CR.
        () if node.is_one_of(CADENCE) => (in_words(0x30, 0x2c, clear(4), set(3)), Some(0x14)),
        // UTXD, and TXFULL and TXEMPTY in UTS.
        () if node.is_one_of(IMX) => (in_words(0x40, 0xb4, clear(4), set(6)), None),
        () if node.is_one_of(NS16550_IN_WORDS) => (ns16550(node, 2, 4)?, None),
        () if node.is_one_of(NS16550) => (ns16550(node, 0, 1)?, None),
        () => return None,
    };
    let registers = node.registers().next().filter(|_| node.is_enabled())?;
    let fits = |offset: u64| {
        offset + uart.width <= registers.size()
            && (registers.start() + offset).is_multiple_of(uart.width)
    };
    (fits(uart.data) && fits(uart.status)).then_some(Console { registers, uart, enable })
}

/// THR is the first register, and LSR, with THRE and TEMT, is the sixth.
fn ns16550(node: &Node, usual_shift: u64, usual_width: u64) -> Option<Uart> {
    let data = node.number("reg-offset").unwrap_or(0);
    let shift = node.number("reg-shift").unwrap_or(usual_shift);
    let width = node.number("reg-io-width").unwrap_or(usual_width);
    let is_sound = data < 1 << 32 && shift < 16 && matches!(width, 1 | 2 | 4);
    let (ready, idle) = (set(5), set(6));
    (is_sound && node.bytes("big-endian").is_none()).then(|| Uart {
        data,
        status: data + (5 << shift),
        width,
        ready,
        idle,
    })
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
    let mut pl011 = |node: &Node| node.is_one_of(PL011).then(|| describe(node)).flatten();
    named(tree, &mut describe).or_else(|| tree.root().search(&mut pl011))
}
