//! Why the loader hides a device, and what to set.

use std::fmt;

use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::{Devices, dma_masters};
use xomvisor_guest_loader::from_tree::find_uart;
use xomvisor_guest_loader::machine::{self, Class};
use xomvisor_guest_loader::tree::{Node, Tree};

use super::{Board, Device};

/// Drivers that call firmware by numbers which the tree does not give.
const CALL_FIRMWARE: &[&str] = &[
    "amlogic,meson-gxbb-sm",
    "intel,stratix10-svc",
    "linaro,optee-tz",
    "qcom,scm",
    "xlnx,versal-firmware",
    "xlnx,zynqmp-firmware",
];

/// Why a device is hidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is an SMMU that the hypervisor drives.
    Taken,
    /// It is flash, and read-only.
    Flash,
    /// It is an SMMU or an ITS that firmware says is not coherent.
    Unfit,
    /// It names an SMMU of the hypervisor's, and is not coherent.
    Incoherent,
    /// It names one, and some of its DMA would bypass that or not fit.
    Streams,
    /// It names another IOMMU.
    OtherIommu,
    /// It names none.
    Unconfined,
    /// It is safe, and shares a page with one that is not.
    Neighbour,
}

impl Cause {
    pub(super) fn of(device: &machine::Device, devices: &Devices) -> Self {
        let is_behind_ours = dma_masters::is_behind(&devices.smmus, device);
        if !devices.hides(device) {
            Self::Neighbour
        } else if devices.is_taken(device) {
            Self::Taken
        } else if devices.protects_flash(device) {
            Self::Flash
        } else if matches!(device.class, Class::Smmu | Class::Its) {
            Self::Unfit
        } else if is_behind_ours && !device.dma.as_ref().is_some_and(|dma| dma.is_coherent) {
            Self::Incoherent
        } else if is_behind_ours {
            Self::Streams
        } else if device.dma.is_some() {
            Self::OtherIommu
        } else {
            Self::Unconfined
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Taken => "xomvisor drives it",
            Self::Flash => "it may hold firmware, and a driver has to write to it",
            Self::Unfit => "its own accesses to memory are not coherent",
            Self::Incoherent => "it is behind an SMMUv3, but is not dma-coherent",
            Self::Streams => "some of its DMA bypasses the SMMUv3, or has too high a stream ID",
            Self::OtherIommu => "its IOMMU is not an SMMUv3 that xomvisor can use",
            Self::Unconfined => "it may reach memory, and is behind no IOMMU",
            Self::Neighbour => "it shares a page with a hidden device",
        })
    }
}

/// What to set for a tree, once the board's console and hidden devices are known.
pub(super) fn for_tree(board: &Board, tree: &Tree, config: &Config) -> Vec<String> {
    let mut advice = Vec::from_iter(for_console(board, tree));
    advice.extend(for_hidden(board));
    tree.root().walk(&mut |node| {
        if node.is_enabled() {
            advice.extend(for_firmware(node, config));
        }
    });
    advice
}

/// The same, for ACPI tables.
pub(super) fn for_acpi(board: &Board) -> Vec<String> {
    let mut advice = Vec::new();
    if board.console.is_none() {
        advice.push(
            "the SPCR names no PL011 or 8250 outside PCI, so read /sys/kernel/xomvisor/log".into(),
        );
    }
    if board.warnings.iter().any(|warning| warning.contains("UEFI")) {
        advice.push("only a boot shows what UEFI reports, so such a bridge may well work".into());
    }
    advice.extend(for_hidden(board));
    advice
}

fn for_hidden(board: &Board) -> Vec<String> {
    let mut advice = Vec::new();
    let has = |causes: &[Cause]| board.hidden.iter().any(|(_, cause)| causes.contains(cause));
    if has(&[Cause::Unconfined, Cause::Neighbour]) {
        advice.push(
            "list in no-dma-devices each hidden device that cannot reach memory, such as a clock, reset or pin controller".into(),
        );
    }
    if has(&[Cause::Unconfined, Cause::Unfit, Cause::Incoherent, Cause::Streams, Cause::OtherIommu])
    {
        advice.push(
            "dma = \"trust\" gives the guest those that can, and gives up the protection".into(),
        );
    }
    if has(&[Cause::Flash]) {
        advice.push("flash = \"writable\" gives the guest the flash".into());
    }
    advice
}

fn for_console(board: &Board, tree: &Tree) -> Option<String> {
    let Some(console) = &board.console else {
        let named = find_uart::named(tree, &mut |node| Some(Device::of(node)));
        let problem = named.map_or("the tree names no UART".into(), |uart| {
            format!("xomvisor cannot print on {uart}")
        });
        return Some(format!(
            "{problem}: point stdout-path at a PL011, 8250, Cadence or i.MX one, or read /sys/kernel/xomvisor/log"
        ));
    };
    let (above, _) = board.hidden.iter().find(|(device, _)| device.holds(console))?;
    Some(format!("the guest loses the console with {}: list that in no-dma-devices", above.path))
}

fn for_firmware(node: &Node, config: &Config) -> Option<String> {
    match node.number("arm,smc-id") {
        Some(call) if config.firmware_calls.iter().any(|it| u64::from(*it) == call) => None,
        Some(call) => Some(format!("{} needs firmware-calls = <{call:#x}>", Device::of(node))),
        None if node.is_one_of(CALL_FIRMWARE) && config.firmware_calls.is_empty() => {
            Some(format!("{} needs its calls listed in firmware-calls", Device::of(node)))
        }
        None => None,
    }
}
