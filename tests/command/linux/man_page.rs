//! The man page, as the packages install it. `cli/src/man.rs` tests what it says.

use super::*;

#[test]
fn the_package_and_the_tarball_have_the_man_page() {
    let page = Desk::new().run(
        r#"dpkg-deb --extract "$OUT"/test/dist/*.deb deb; tar xf "$OUT"/test/dist/*.tar.gz
        xomvisor man > printed
        for prefix in deb/usr xomvisor-*; do
            gzip -dc "$prefix/share/man/man1/xomvisor.1.gz" | cmp - printed
            test -e "$prefix/share/doc/xomvisor/docs/walk-through.md"
            test -e "$prefix/share/doc/xomvisor/docs/glossary.md"
        done
        cat printed"#,
    );
    assert_matches(&page, r"(?m)^\.TH xomvisor 1 ");
    assert_matches(&page, r"(?m)^\.SS xomvisor kernel build$");
}
