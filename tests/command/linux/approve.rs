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

#[test]
fn a_key_in_a_token_approves_and_a_signer_that_goes_wrong_changes_nothing() {
    let desk = desk();
    let token = r#"export SOFTHSM2_CONF=$PWD/hsm.conf
        token="pkcs11-tool --module /usr/lib/softhsm/libsofthsm2.so --pin 1234 --id 01""#;
    let key = desk.run(&format!(
        r#"{token}
        mkdir tokens; echo "directories.tokendir = $PWD/tokens" > hsm.conf
        softhsm2-util --init-token --free --label modules --pin 1234 --so-pin 5678 >&2
        softhsm2-util --import key --token modules --label key --id 01 --pin 1234 >&2
        xomvisor key key; rm key"#
    ));
    desk.run(&format!(
        r#"{token}
        echo '/dts-v1/; / {{ chosen {{ xomvisor {{ compatible = "xomvisor,config"; module-keys = {key}; }}; }}; }};' > own.dts
        if xomvisor check --no-audit --config own.dts Image probe.ko; then exit 1; fi
        cp probe.ko again.ko
        xomvisor approve --kernel Image --key public --signer "$token --sign --mechanism EDDSA" probe.ko
        xomvisor check --no-audit --config own.dts Image probe.ko
        cp public beside; printf '#!/bin/sh\nexec %s --sign --mechanism EDDSA\n' "$token" > beside.signer
        chmod +x beside.signer; xomvisor approve --kernel Image --key beside again.ko
        cmp probe.ko again.ko"#
    ));
    let other_key =
        "openssl pkeyutl -sign -rawin -in /dev/stdin -inkey tree/certs/xomvisor-key.pem";
    for (signer, cause) in
        [("false", "it failed"), ("echo no", "it wrote 3 bytes"), (other_key, "does not fit")]
    {
        let approve = format!("xomvisor approve --kernel Image --key public --signer '{signer}'");
        let errors = desk.attempt(&format!("{approve} probe.ko")).errors;
        assert_matches(
            &errors,
            &format!("(?m)^error: cannot approve probe.ko: the signer .*{cause}"),
        );
    }
    desk.run("cmp probe.ko again.ko");
}

#[test]
fn key_prints_what_the_settings_take_and_the_default_one_is_not_in_the_cache() {
    let desk = desk();
    desk.run(
        r#"test "$(xomvisor key key)" = "[$(openssl pkey -in key -pubout -outform DER | tail -c 32 | od -An -tx1 | tr -d ' \n')]"
        test "$(xomvisor key --new made)" = "$(xomvisor key made)"; test $(stat -c %a made) = 600
        own=$(realpath "$OUT/build/certs/xomvisor-key.pem")
        test "$(xomvisor key --built-in Image)" = "$(xomvisor key "$own")"
        case $own in "$(realpath "$OUT/build/../..")"/*) exit 1; esac"#,
    );
    desk.refuses("xomvisor key --new key", "key exists");
}
