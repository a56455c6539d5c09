//! The package of a protected kernel, its modules and the hypervisor.
//!
//! Its `vmlinuz` is a pack without an initrd, so Debian's hooks and boot loaders take it for any other kernel.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::deb::{Control, Deb};
use crate::host::files;
use crate::host::process::Run;
use crate::kernel::Kernel;
use crate::{STATUS_SCRIPT, pack};

/// The folder for its own scripts, which is also where Debian's tools look for the boards' device trees.
const HOME: &str = "usr/lib/linux-image-@RELEASE@";
const UNIT: &str = "xomvisor-booted-@UNIT@.service";

const MAINTAINER_SCRIPTS: [(&str, &str); 4] = [
    ("preinst", include_str!("../../package/image/preinst")),
    ("postinst", include_str!("../../package/image/postinst")),
    ("prerm", include_str!("../../package/image/prerm")),
    ("postrm", include_str!("../../package/image/postrm")),
];

const OWN_SCRIPTS: [(&str, &str); 3] = [
    ("xomvisor", STATUS_SCRIPT),
    ("booted", include_str!("../../package/image/booted")),
    ("grub-entries", include_str!("../../package/image/grub-entries")),
];

const CONTROL: Control = Control {
    kind: "linux-image",
    relations: "Depends: kmod, initramfs-tools | linux-initramfs-tool\n\
        Breaks: linux-headers-@NAME@ (<< @VERSION@)",
    description: "Linux @RELEASE@, protected by the xomvisor hypervisor\n \
        It needs firmware that starts it at EL2.",
};

/// Writes it to the folder `out`, and returns its path. `settings` is the pack's device tree, or empty.
pub fn write(kernel: &Kernel, settings: Vec<u8>, out: &Path) -> Result<PathBuf> {
    let mut deb = Deb::new(kernel)?;
    deb.define("@HAS_SETTINGS@", !settings.is_empty());
    let (pack, spare) = (deb.path("boot/vmlinuz-@RELEASE@"), deb.path(HOME).join("vmlinuz"));
    let request = pack::Request {
        out: pack.clone(),
        kernel: Some(kernel.objects.join("arch/arm64/boot/Image")),
        ..Default::default()
    };
    request.write_with(|_| Ok(settings))?;
    // A host's own settings are always laid over this copy, so that taking them away restores it.
    files::copy(&pack, &spare)?;
    files::copy(&kernel.objects.join(".config"), &deb.path("boot/config-@RELEASE@"))?;
    if kernel.has("CONFIG_MODULES")? {
        kernel.install_modules(&deb.path("usr"))?;
    }
    kernel.make().arg("dtbs").read()?;
    let place = format!("INSTALL_DTBS_PATH={}", deb.path(HOME).display());
    kernel.make().args(["dtbs_install", &place]).read()?;

    for (name, script) in MAINTAINER_SCRIPTS {
        deb.add_script(&format!("DEBIAN/{name}"), script)?;
    }
    for (name, script) in OWN_SCRIPTS {
        deb.add_script(&format!("{HOME}/{name}"), script)?;
    }
    // A link goes with its package, where a file in /etc would stay until that is purged.
    deb.add_link("etc/grub.d/09_xomvisor-@RELEASE@", &format!("/{HOME}/grub-entries"))?;
    let units = "usr/lib/systemd/system";
    deb.add(&format!("{units}/{UNIT}"), include_str!("../../package/image/booted.service"))?;
    deb.add_link(&format!("{units}/multi-user.target.wants/{UNIT}"), &format!("../{UNIT}"))?;
    let closer = include_str!("../../package/image/close-modules.service");
    deb.add(&format!("{HOME}/xomvisor-close-modules.service"), closer)?;
    deb.finish(&CONTROL, out)
}
