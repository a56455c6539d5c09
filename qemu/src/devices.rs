//! Devices whose DMA xomvisor can confine.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{Machine, option};
use xomvisor_support::process::{self, Run};

/// Without these, QEMU's virtio devices bypass the SMMU.
pub const THROUGH_SMMU: &str = "iommu_platform=on,disable-legacy=on";

const DEMO_DISK_SIZE: u64 = 128 << 20;

impl Machine {
    /// Puts PCI behind an SMMUv3.
    pub fn add_smmu(&mut self) {
        self.options.push("iommu=smmuv3".into());
    }

    /// Adds a virtio disk from a raw image, or a qcow2 one if its name ends so.
    pub fn add_disk(&mut self, image: &Path) {
        self.add_disk_with(image, "");
    }

    /// The same, but what the guest writes is thrown away.
    pub fn add_snapshot(&mut self, image: &Path) {
        self.add_disk_with(image, "snapshot=on,");
    }

    fn add_disk_with(&mut self, image: &Path, options: &str) {
        let id = format!("disk{}", self.extra.len());
        let format = if image.extension().is_some_and(|extension| extension == "qcow2") {
            "qcow2"
        } else {
            "raw"
        };
        let drive =
            format!("if=none,id={id},{options}format={format},file.driver=file,file.filename=");
        self.add(["-drive".into(), option(&drive, image)]);
        self.add(["-device".into(), format!("virtio-blk-pci,drive={id},{THROUGH_SMMU}")]);
    }

    /// Adds a virtio NIC on a network that reaches nothing, unless `options` forward something.
    pub fn add_network(&mut self, options: &str) {
        self.add(["-netdev".into(), format!("user,id=net,restrict=on{options}")]);
        self.add(["-device".into(), format!("virtio-net-pci,netdev=net,romfile=,{THROUGH_SMMU}")]);
    }
}

/// Makes an empty ext4 image, which the demo guest mounts at `/mnt` by its label.
pub fn make_demo_disk(image: &Path) -> Result<()> {
    make_disk(image, DEMO_DISK_SIZE, "xomvisor-demo", None)
}

/// Makes an ext4 image, with a copy of the folder `contents`.
pub fn make_disk(image: &Path, size: u64, label: &str, contents: Option<&Path>) -> Result<()> {
    File::create(image)
        .and_then(|file| file.set_len(size))
        .with_context(|| format!("cannot write {}", image.display()))?;
    let mut mke2fs = Command::new(process::find("mke2fs").unwrap_or("mke2fs".into()));
    mke2fs.args(["-q", "-F", "-t", "ext4", "-L", label]);
    if let Some(folder) = contents {
        mke2fs.arg("-d").arg(folder);
    }
    mke2fs.arg(image).read()?;
    Ok(())
}
