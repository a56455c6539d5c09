//! `xomvisor approve`.

use super::*;

/// `tree` is the default kernel's build tree, but with the throwaway key in place of its own.
fn desk() -> Desk {
    let desk = Desk::new();
    desk.run(
        r#"cp "$OUT/test/default/modules/probe.ko" "$OUT/test/default/modules/calls-back.ko" "$OUT/Image" .
        mkdir -p tree/certs; ln -s "$OUT/build/include" "$OUT/build/source" tree
        cp "$OUT/test/default/throwaway-key.pem" tree/certs/xomvisor-key.pem; cp "$OUT/test/default/settings.dts" .
        openssl genpkey -algorithm ed25519 -out key; openssl pkey -in key -pubout -out public"#,
    );
    desk
}

#[test]
fn approving_again_with_the_trees_key_gives_back_what_the_build_made() {
    let desk = desk();
    let line = desk.run(
        r#"cp probe.ko built.ko; chmod 640 probe.ko; ln -s probe.ko link.ko
        (echo 'A note'; sed 's/$/ \r/' key) > untidy
        xomvisor approve --kernel Image --key untidy link.ko > /dev/null
        if xomvisor check --config settings.dts Image probe.ko > /dev/null; then exit 1; fi
        printf '~Module signature appended~\n' >> probe.ko
        xomvisor approve --kernel tree link.ko 2> note
        grep -q 'sign it again' note; cmp probe.ko built.ko; test -L link.ko; test $(stat -c %a probe.ko) = 640"#,
    );
    assert_matches(&line, r"^link.ko: approved as \[[0-9a-f]{64}\]\n$");
}

#[test]
fn a_bad_key_kernel_or_module_gets_one_line_and_changes_nothing() {
    let desk = desk();
    desk.run(
        "openssl genpkey -algorithm ed448 -out other; openssl pkey -in key -aes128 -passout pass:word -out locked
        gzip -k probe.ko; head -c 5000 probe.ko > cut.ko; sha256sum *.ko* > sums",
    );
    for (arguments, cause) in [
        ("--kernel Image probe.ko", "an Image has no private key: pass --key"),
        ("--kernel Image --key public probe.ko", "public is a public key"),
        ("--kernel Image --key other probe.ko", "other is not an Ed25519 key"),
        ("--kernel Image --key locked probe.ko", "locked is encrypted"),
        ("--kernel Image --key absent probe.ko", "cannot read absent"),
        ("--kernel tmp probe.ko", "tmp is not a kernel that approves modules"),
        (r#"--kernel "$OUT/test/mainline/Image" probe.ko"#, "is not a kernel that approves"),
        (r#"--kernel "$OUT" probe.ko.gz"#, "pass a .ko that is not compressed"),
        (r#"--kernel "$OUT" cut.ko"#, "cut.ko: it is not a whole 64-bit ELF file"),
        (r#"--kernel "$OUT" "$OUT/vmlinux""#, "it is not a module"),
        (r#"--kernel "$OUT" calls-back.ko"#, "a callback that modules cannot use"),
    ] {
        desk.refuses(&format!("xomvisor approve {arguments}"), cause);
    }
    desk.run("sha256sum --check sums");
}
