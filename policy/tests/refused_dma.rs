//! How the log tells of DMA that an SMMU has refused.

use xomvisor_policy::smmu_queues::{Event, Master};

#[test]
fn refused_dma_is_told_by_its_device_and_address() {
    let masters = [
        Master { name: "usb@1", streams: 5..6, requester: None },
        Master { name: "pcie@2", streams: 0x100..0x900, requester: Some(0x8000) },
    ];
    let told = |stream: u64, kind: u64, access| {
        Event { words: [stream << 32 | kind, access, 0xabc, 0], masters: &masters }.to_string()
    };
    assert_eq!(told(5, 0x10, 1 << 35), "DMA read at physical 0xabc, by usb@1");
    assert_eq!(
        told(0x21a, 0x13, !(1 << 35)),
        "DMA write at physical 0xabc, by device 81:03.2 of pcie@2"
    );
    assert_eq!(told(6, 2, 0), "DMA that caused the SMMU's event 0x2, by stream 0x6");
}
