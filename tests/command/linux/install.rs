//! Each way to install gives a command that needs no checkout.

use xomvisor::host::packages::LINUX_TARBALL;

use super::*;

const PROOF: &str = "run -- cat /sys/kernel/xomvisor/protections/hidden_keys";

#[test]
fn the_package_and_the_tarball_boot_the_guest_with_nothing_to_build() {
    let desk = Desk::new();
    let output = desk.run(&format!(
        r#"export XOMVISOR_CACHE=$PWD/cache
        dpkg-deb --extract "$OUT"/test/dist/*.deb deb; tar xf "$OUT"/test/dist/*.tar.gz; ln -s xomvisor-*/bin/xomvisor link
        cd tmp; ../deb/usr/bin/xomvisor {PROOF}; ../link {PROOF}; test ! -e ../cache"#
    ));
    assert_eq!(output, "1\n1\n");
}

/// It installs the last commit, not the working tree.
#[test]
#[ignore = "needs --full"]
fn cargo_install_boots_the_guest_with_the_checkout_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let output = Desk::new().run(&format!(
        r#"export TMPDIR=/tmp; cd {}; git clone --quiet "$REPO" checkout; name=$(basename "$PWD" | tr -dc '[:alnum:]')
        mv checkout "$name"; cargo install --quiet --root prefix --git "file://$PWD/$name" xomvisor
        rm -rf "$name" "${{CARGO_HOME:-$HOME/.cargo}}"/git/*/"$name"-*
        prefix/bin/xomvisor {PROOF}"#,
        shlex::try_quote(folder.path().to_str().unwrap()).unwrap()
    ));
    assert_eq!(output, "1\n");
}

/// Away from `out/`, the command builds its guest. The copy of the source keeps its time, so that the cache knows it.
#[test]
#[ignore = "needs --full"]
fn without_apt_the_guest_is_built_from_files_that_the_user_names() {
    let desk = Desk::new();
    desk.run(&format!(
        r#"mkdir own bin; cp "$OUT/bin/xomvisor" own; cp -p {LINUX_TARBALL} linux.tar.xz
        gzip -dc "$OUT/initramfs.cpio.gz" | cpio -i --to-stdout bin/busybox > busybox; echo mine >> busybox
        TMPDIR=/tmp own/xomvisor {PROOF}
        ln -s /usr/bin/* /usr/sbin/mke2fs bin; rm bin/apt* bin/dpkg*"#
    ));
    let run = |busybox: &str| {
        format!(
            r#"export TMPDIR=/tmp PATH=$PWD/bin
            XOMVISOR_LINUX_SOURCE=linux.tar.xz XOMVISOR_BUSYBOX={busybox} own/xomvisor run -- tail -c 5 /bin/busybox"#
        )
    };
    assert_eq!(desk.run(&run("busybox")), "mine\n");
    assert_matches(&desk.attempt(&run("/bin/sh")).errors, "is not a static program for arm64");
}

/// The second is in another folder, whose path has another length.
#[test]
#[ignore = "needs --full"]
fn two_clean_builds_give_the_same_hypervisor() {
    let (desk, folder) = (Desk::new(), tempfile::tempdir().unwrap());
    let [first, second] = ["one", "and/another"].map(|name| {
        let checkout = folder.path().join(name);
        desk.run(&format!(r#"git clone --quiet "$REPO" {}"#, checkout.display()));
        xomvisor::build::bare_metal::build(&checkout, "xomvisor-hypervisor", &desk.path("built"))
            .unwrap();
        std::fs::read(desk.path("built")).unwrap()
    });
    assert!(first == second && first.len() > 100 << 10);
}
