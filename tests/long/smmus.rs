//! Two SMMUs, which takes QEMU 11. Behind each is QEMU's teaching device, which copies memory on request.

use xomvisor_abi::call::{Call, Query};
use xomvisor_tests::{Bare, LINEAR_MAP, Setup, assert_matches};

const PCI_CONFIG: u64 = LINEAR_MAP + 0x40_1000_0000;
/// Each device's requester ID, where its registers are put, and its name.
const DEVICES: [(u64, u64, &str); 2] =
    [(0x0008, 0x1000_0000, "00:01.0"), (0x8100, 0x1010_0000, "81:00.0")];
const ROOT_PORT: u64 = 0x8000;
/// The devices' own buffer.
const BUFFER: u64 = 0x4_0000;
const SOURCE: u64 = 0x6000_0000;
const TARGET: u64 = 0x6020_0000;

/// QEMU describes only the first SMMU.
const SECOND_SMMU: &str = r#"/ {
    second: smmuv3@c020000 { compatible = "arm,smmu-v3"; reg = <0 0xc020000 0 0x20000>; dma-coherent; };
    pcie@10000000 { iommu-map = <0 &{/smmuv3@c000000} 0 0x8000>, <0x8000 &second 0x8000 0x8000>; };
};"#;

fn boot(has_smmus: bool) -> Bare {
    let mut devices = vec![
        "edu,addr=1,dma_mask=0xffffffff",
        "pxb-pcie,id=other,bus_nr=128,bus=pcie.0",
        "pcie-root-port,id=far,bus=other",
        "edu,bus=far,dma_mask=0xffffffff",
    ];
    if has_smmus {
        devices.extend(["arm-smmuv3,primary-bus=pcie.0", "arm-smmuv3,primary-bus=other"]);
    }
    let setup = Setup::bare().with(|machine| {
        machine.qemu = xomvisor::host::qemu::newest().unwrap();
        machine.add(devices.into_iter().flat_map(|device| ["-device", device]));
    });
    let mut guest = Bare::locked(match has_smmus {
        true => setup.edit_tree(|source| source + SECOND_SMMU),
        false => setup.config("dma = \"trust\";"),
    });
    // The port's buses and its window, and each device's registers. Then all may decode and do DMA.
    let bridge = [(ROOT_PORT, 0x18, 0x81_8180), (ROOT_PORT, 0x20, 0x1010_1010), (ROOT_PORT, 4, 6)];
    let ends =
        DEVICES.into_iter().flat_map(|(id, registers, _)| [(id, 0x10, registers), (id, 4, 6)]);
    for (id, offset, value) in bridge.into_iter().chain(ends) {
        guest.call("store32", &[PCI_CONFIG + (id << 12) + offset, value]).value();
    }
    guest
}

/// Has a device copy `value` to the target, and says whether it arrived.
fn copy(guest: &mut Bare, registers: u64, value: u64) -> bool {
    guest.store(LINEAR_MAP + SOURCE, value);
    for request in [[SOURCE, BUFFER, 8, 1], [BUFFER, TARGET, 8, 3]] {
        let places = (LINEAR_MAP + registers + 0x80..).step_by(8);
        places.zip(request).for_each(|(place, word)| guest.store(place, word));
        assert!((0..100_000).any(|_| guest.load(LINEAR_MAP + registers + 0x98) & 1 == 0));
    }
    guest.load(LINEAR_MAP + TARGET) == value
}

#[test]
fn each_smmu_follows_a_sealing_and_reports_its_own_device() {
    for has_smmus in [true, false] {
        let mut guest = boot(has_smmus);
        // These leave the translation in each SMMU's TLB.
        DEVICES.iter().for_each(|(id, registers, _)| assert!(copy(&mut guest, *registers, *id)));
        let code = guest.map(0, TARGET, false);
        assert_eq!(guest.hvc(Call::SealCode as u32, &[code, 4096, 0, 0]), 0);
        for (id, registers, name) in DEVICES {
            let before = guest.query(Query::Violations);
            assert_eq!(copy(&mut guest, registers, id + 1), !has_smmus, "{name}");
            assert_eq!(guest.query(Query::Violations) > before, has_smmus);
            if has_smmus {
                assert_matches(
                    guest.log(),
                    &format!("DMA write at physical {TARGET:#x}, by device {name} of pcie@"),
                );
            }
        }
    }
}
