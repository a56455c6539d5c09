//! Devices that could reach memory behind stage 2's back. The addresses are those of QEMU virt.

use xomvisor_tests::{LINEAR_MAP, Setup, Stage2, assert_matches};

use super::*;

pub const FW_CFG: u64 = LINEAR_MAP + 0x0902_0000;
const REDISTRIBUTOR: u64 = LINEAR_MAP + 0x080a_0000;
const SMMU: u64 = LINEAR_MAP + SMMU_REGISTERS;
pub const PCI_CONFIG: u64 = LINEAR_MAP + 0x40_1000_0000;
/// fw_cfg's DMA register, virtio-mmio and PCI.
const MASTERS: [u64; 3] = [FW_CFG + 0x10, LINEAR_MAP + 0x0a00_0000, PCI_CONFIG];

/// Asks fw_cfg to write its signature to a physical address.
pub fn fw_cfg_write(guest: &mut Bare, target: u64) -> xomvisor_tests::Outcome {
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
        "hidden, since .*: fw-cfg, virtio_mmio, pcie\n.*behind an SMMUv3.*iommu_platform=on.*; dma = \"trust\"",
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
fn a_redistributor_that_does_not_exist_is_not_touched() {
    let (mut guest, waker) = (Bare::locked(Setup::bare()), 0x14);
    for base in [REDISTRIBUTOR, REDISTRIBUTOR + 0x2_0000] {
        guest.call("store32", &[base + waker, 0]).value();
        assert_eq!(guest.call("load32", &[base + waker]).value(), 0);
    }
    let absent = REDISTRIBUTOR + 0x4_0000 + waker;
    assert_eq!(guest.call("store32", &[absent, 0]).abort(), (WRITE_DENIED, absent));
}

#[test]
fn a_device_that_the_settings_declare_passive_is_the_guests_and_is_named() {
    for name in ["qemu,fw-cfg-mmio", "/fw-cfg@9020000"] {
        let config = format!("no-dma-devices = \"{name}\", \"acme,typo\";");
        let mut guest = Bare::locked(Setup::bare().config(&config));
        assert_matches(
            guest.log(),
            &format!("(?s)trusted not to reach memory: {name} .*no device matches acme,typo"),
        );
        let target = guest.physical(scratch(1));
        fw_cfg_write(&mut guest, target).value();
        assert!(guest_tree(&guest).contains("fw-cfg") && guest.load(scratch(1)) != 0);
        assert_eq!(guest.call("load32", &[MASTERS[1]]).fault().esr, READ_DENIED);
    }
}

#[test]
fn an_smmu_that_is_unfit_does_not_keep_the_next_from_its_job() {
    let unfit = r#"early@9060000 { compatible = "arm,smmu-v3"; reg = <0 0x9060000 0 0x20000>; dma-noncoherent; };"#;
    let edit = |source: String| source.replacen("\tpsci {", &format!("{unfit} psci {{"), 1);
    let mut guest = Bare::boot(Setup::bare().with(|machine| machine.add_smmu()).edit_tree(edit));
    assert_matches(
        guest.log(),
        "(?s)early@9060000 lacks dma-coherent.*the SMMU at 0x9050000 is on",
    );
    assert_eq!(guest.call("load32", &[PCI_CONFIG]).value(), 0x0008_1b36);
}

#[test]
fn the_boot_flash_can_be_read_and_cannot_be_written_until_a_setting_allows() {
    let (flash, program, read_array) = (LINEAR_MAP, 0x0040_0040, 0x00ff_00ff);
    let read_only_trust = format!("{TRUST} flash = \"read-only\";");
    for (config, writable) in
        [("", false), (&read_only_trust, false), ("flash = \"writable\";", true), (TRUST, true)]
    {
        let mut guest = Bare::locked(Setup::bare().config(config));
        for word in [program, 0x1234, read_array] {
            let fault = guest.call("store32", &[flash, word]).exception;
            assert_eq!(fault.map(|fault| fault.esr), (!writable).then_some(WRITE_DENIED));
        }
        assert_eq!(guest.call("load32", &[flash]).value(), if writable { 0x1234 } else { 0 });
        assert_eq!(guest_tree(&guest).contains("cfi-flash"), writable);
    }
}

#[test]
fn a_disabled_master_takes_the_page_that_it_shares_with_a_granted_device() {
    let tree = |source: String| {
        source
            + r#"/ {
            fw-cfg@9020000 { status = "disabled"; };
            neighbour { compatible = "arm,pl031"; reg = <0 0x9020800 0 0x100>; };
        };"#
    };
    let mut guest = Bare::locked(Setup::bare().edit_tree(tree));
    let target = guest.physical(symbol("constant_page"));
    assert_eq!(fw_cfg_write(&mut guest, target).fault().esr, WRITE_DENIED);
    assert_matches(guest.log(), "a device shares a page with fw-cfg@9020000");
    assert!(!guest_tree(&guest).contains("neighbour"));

    // The control: the same page, with nothing known to be in it but the neighbour.
    let unknown = |source| tree(source) + "/ { /delete-node/ fw-cfg@9020000; };";
    let mut guest = Bare::locked(Setup::bare().edit_tree(unknown));
    fw_cfg_write(&mut guest, target).value();
    assert_ne!(guest.load(symbol("constant_page")), 0);
}

/// QEMU has a GICv4.0, with the same two registers.
#[test]
fn the_tables_for_virtual_lpis_can_be_marked_unused_as_linux_does_and_never_used() {
    let (properties, pending, valid) =
        (REDISTRIBUTOR + 0x2_0070, REDISTRIBUTOR + 0x2_0078, 1 << 63);
    for (config, trusted) in [("", false), (TRUST, true)] {
        let mut guest = Bare::locked(Setup::bare().board("gic-version=4").config(config));
        for register in [properties, pending] {
            let value = guest.load(register);
            guest.store(register, value & !valid);
        }
        assert_eq!(guest.query(Query::Violations), 0);
        let table = guest.physical(scratch(16)) & !0xffff;
        let fault = guest.call("store", &[pending, table | valid]).exception;
        assert_eq!(fault.map(|fault| fault.esr), (!trusted).then_some(WRITE_DENIED));
        assert_eq!(guest.load(pending) & valid != 0, trusted);
    }
}

#[test]
fn pci_is_hidden_if_the_smmu_cannot_serve_it() {
    let without_coherence = |node: &str| {
        format!("/ {{ {node} {{ /delete-property/ dma-coherent; dma-noncoherent; }}; }};")
    };
    let high_streams =
        "/ { pcie@10000000 { iommu-map = <0 &{/smmuv3@9050000} 0x10000 0x10000>; }; };";
    for (change, warning) in [
        (without_coherence("smmuv3@9050000"), "smmuv3@9050000 lacks dma-coherent"),
        (without_coherence("pcie@10000000"), "is not dma-coherent.*: it is hidden"),
        (high_streams.into(), "a stream ID that is too high.*: it is hidden"),
    ] {
        let setup = Setup::bare().with(|machine| machine.add_smmu());
        let mut guest = Bare::boot(setup.edit_tree(|source| source + &change));
        assert_matches(guest.log(), warning);
        assert_eq!(guest.call("load32", &[PCI_CONFIG]).fault().esr, READ_DENIED);
    }
}

#[test]
fn a_prefetchable_window_is_normal_memory_and_another_is_a_device() {
    let prefetchable =
        |source: String| source.replace("0x3000000 0x80 0x00", "0x43000000 0x80 0x00");
    let setup = Setup::bare().with(|machine| machine.add_smmu()).edit_tree(prefetchable);
    let stage2 = Stage2::read(&Bare::smp(setup.with_debugger()));
    let types = [0x80_0000_0000, 0x1000_0000].map(|window| stage2.at(window).unwrap().memory_type);
    assert_eq!(types, [0b0101, 0b0001]);
}

#[test]
fn the_deepest_tree_boots() {
    let bus = "bus { #address-cells = <1>; #size-cells = <1>; ranges = <0 0 0x10000000>;";
    let first = "top { #address-cells = <1>; #size-cells = <1>; ranges = <0 0 0 0x10000000>;";
    let device = r#"deepest { compatible = "arm,pl031"; reg = <0x9010000 0x1000>; };"#;
    let nest = format!("/ {{ {first} {} {device} {}", bus.repeat(29), "};".repeat(31));
    let guest = Bare::boot(Setup::bare().edit_tree(|source| source + &nest));
    assert!(guest_tree(&guest).contains("deepest"));
}
