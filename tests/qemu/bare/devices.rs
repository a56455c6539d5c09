//! Devices that could reach memory behind stage 2's back. The addresses are those of QEMU virt.

use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const FW_CFG: u64 = LINEAR_MAP + 0x0902_0000;
const REDISTRIBUTOR: u64 = LINEAR_MAP + 0x080a_0000;
const SMMU: u64 = LINEAR_MAP + 0x0905_0000;
const PCI_CONFIG: u64 = LINEAR_MAP + 0x40_1000_0000;
/// fw_cfg's DMA register, virtio-mmio, the ITS and PCI.
const MASTERS: [u64; 4] =
    [FW_CFG + 0x10, LINEAR_MAP + 0x0a00_0000, LINEAR_MAP + 0x0808_0000, PCI_CONFIG];

const TRUST: &str = "dma = \"trust\";";

/// Asks fw_cfg to write its signature to a physical address.
fn fw_cfg_write(guest: &mut Bare, target: u64) -> xomvisor_tests::Outcome {
    let (select_signature_and_read, length) = (0x0a_u64, 4);
    guest.store(scratch(0), (select_signature_and_read << 32 | length).swap_bytes());
    guest.store(scratch(0) + 8, target.swap_bytes());
    guest.call("store", &[FW_CFG + 0x10, guest.physical(scratch(0)).swap_bytes()])
}

#[test]
fn masters_that_cannot_be_confined_are_hidden() {
    let mut guest = Bare::locked(Setup::bare());
    assert_matches(
        guest.log(),
        "hidden, since .*: fw-cfg, virtio_mmio, pcie, its; dma = \"trust\" gives them back",
    );
    guest.on_each_cpu(|guest| {
        for registers in MASTERS {
            assert_eq!(guest.call("load32", &[registers]).abort(), (READ_DENIED, registers));
        }
        assert_eq!(
            fw_cfg_write(guest, guest.physical(symbol("constant_page"))).fault().esr,
            WRITE_DENIED
        );
    });
    assert_eq!(guest.load(symbol("constant_page")), 0);
}

#[test]
fn control_trusted_masters_are_back_and_can_write_rodata() {
    let mut guest = Bare::locked(Setup::bare().config(TRUST));
    assert_matches(guest.log(), "not in force: DMA confinement");
    MASTERS.into_iter().for_each(|registers| _ = guest.call("load32", &[registers]).value());
    let target = guest.physical(symbol("constant_page"));
    fw_cfg_write(&mut guest, target).value();
    assert_eq!(guest.load(symbol("constant_page")).to_le_bytes(), *b"QEMU\0\0\0\0");
}

#[test]
fn the_smmu_is_the_hypervisors_even_with_trust_and_pci_behind_it_the_guests() {
    for config in ["", TRUST] {
        let mut guest = Bare::boot(Setup::bare().with(|machine| machine.add_smmu()).config(config));
        assert_eq!(guest.call("store32", &[SMMU + 0x20, 0]).abort(), (WRITE_DENIED, SMMU + 0x20));
        assert_eq!(guest.call("load32", &[PCI_CONFIG]).value(), 0x0008_1b36);
    }
    let mut native = Bare::boot(Setup::bare().with(|machine| machine.add_smmu()).native());
    native.call("store32", &[SMMU + 0x20, 0]).value();
}

#[test]
fn lpi_tables_cannot_be_set_up_unless_dma_is_trusted() {
    let (propbaser, pendbaser, waker) = (0x70, 0x78, 0x14);
    for (config, esr) in [("", Some(WRITE_DENIED)), (TRUST, None)] {
        let mut guest = Bare::locked(Setup::bare().config(config));
        let table = guest.physical(scratch(16)) & !0xffff;
        for base in [REDISTRIBUTOR, REDISTRIBUTOR + 0x2_0000] {
            for (store, offset, value) in
                [("store", propbaser, table), ("store32", pendbaser, table), ("store32", 0, 1)]
            {
                assert_eq!(
                    guest.call(store, &[base + offset, value]).exception.map(|fault| fault.esr),
                    esr
                );
            }
            assert_eq!(guest.call("load32", &[base]).value() & 1, u64::from(esr.is_none()));
            guest.call("store32", &[base + waker, 0]).value();
            assert_eq!(guest.call("load32", &[base + waker]).value(), 0);
        }
    }
    // There is no third one, and the hypervisor must not be made to touch it.
    let absent = REDISTRIBUTOR + 0x4_0000 + waker;
    assert_eq!(
        Bare::boot(Setup::bare()).call("store32", &[absent, 0]).abort(),
        (WRITE_DENIED, absent)
    );
}
