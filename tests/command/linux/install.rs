//! Each way to install gives a command that needs no checkout.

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
