//! A Debian package of a protected kernel, its modules and the hypervisor.
//!
//! Its `vmlinuz` is a pack without an initrd, so Debian's hooks and boot loaders take it for any other kernel.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host::process::Run;
use crate::host::{files, packages};
use crate::kernel::Kernel;
use crate::pack;

const SCRIPTS: [(&str, &str); 3] = [
    ("postinst", include_str!("../package/postinst")),
    ("prerm", include_str!("../package/prerm")),
    ("postrm", include_str!("../package/postrm")),
];

const FIRST_ENTRY: &str = include_str!("../package/grub.cfg");

/// Writes it to the folder `out`, and returns its path.
pub fn write(kernel: &Kernel, out: &Path) -> Result<PathBuf> {
    packages::ensure(&[packages::PACKAGE])?;
    let stage = tempfile::tempdir()?;
    let release = kernel.release()?;
    let root = stage.path();
    lay_out(kernel, &release, root)?;

    let plain = release.to_lowercase().replace('_', "-");
    let name = format!("linux-image-{plain}");
    // Kbuild raises the number in `.version` at each link, so dpkg takes a later build for an upgrade.
    let version = format!("{plain}-{}", files::read_text(&kernel.objects.join(".version"))?.trim());
    let control = format!(
        "Package: {name}\nVersion: {version}\nArchitecture: arm64\nMaintainer: xomvisor\n\
         Section: kernel\nPriority: optional\nDepends: kmod, initramfs-tools | linux-initramfs-tool\n\
         Description: Linux {release}, protected by the xomvisor hypervisor\n \
         It needs firmware that starts it at EL2 with a device tree.\n"
    );
    files::update(&root.join("DEBIAN/control"), control.as_bytes())?;
    for (name, script) in SCRIPTS {
        let file = root.join("DEBIAN").join(name);
        files::update(&file, script.replace("@RELEASE@", &release).as_bytes())?;
        std::fs::set_permissions(file, Permissions::from_mode(0o755))?;
    }

    // The permissions must not depend on the user's umask.
    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root).read()?;
    let package = out.join(format!("{name}_arm64.deb"));
    let flags = ["--root-owner-group", "-Zgzip", "--build"];
    Command::new("dpkg-deb").args(flags).args([root, &package]).read()?;
    Ok(package)
}

fn lay_out(kernel: &Kernel, release: &str, root: &Path) -> Result<()> {
    let vmlinuz = format!("boot/vmlinuz-{release}");
    let image = Some(kernel.objects.join("arch/arm64/boot/Image"));
    let request = pack::Request { out: root.join(&vmlinuz), kernel: image, ..Default::default() };
    request.write(|_| Ok(Vec::new()))?;
    files::copy(&kernel.objects.join(".config"), &root.join(format!("boot/config-{release}")))?;
    if kernel.has("CONFIG_MODULES")? {
        kernel.install_modules(&root.join("usr"))?;
    }
    let first = root.join(format!("etc/default/grub.d/xomvisor-{release}.cfg"));
    files::update(&first, FIRST_ENTRY.replace("@RELEASE@", release).as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `grub-mkconfig` reads the packages' files, one after another in one shell.
    fn first_entry(releases: &[&str]) -> String {
        let script: String =
            releases.iter().map(|it| FIRST_ENTRY.replace("@RELEASE@", it)).collect();
        Command::new("sh").args(["-euc", &(script + "printf %s $GRUB_TOP_LEVEL")]).read().unwrap()
    }

    #[test]
    fn the_newest_protected_kernel_is_the_first_entry() {
        assert_eq!(first_entry(&["6.12.9-x"]), "/boot/vmlinuz-6.12.9-x");
        assert_eq!(first_entry(&["6.12.122-x", "6.12.9-x"]), "/boot/vmlinuz-6.12.122-x");
        assert_eq!(first_entry(&["6.12.122-x", "7.3.1-x"]), "/boot/vmlinuz-7.3.1-x");
    }
}
