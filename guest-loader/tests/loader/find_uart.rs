use xomvisor_console::uart::State::{Clear, Set};
use xomvisor_guest_loader::from_tree::find_uart;
use xomvisor_guest_loader::machine::Console;

use crate::with_tree;

#[test]
fn the_console_is_found_by_alias_path_or_search() {
    let console = |changes| {
        with_tree(changes, |tree, _| find_uart::find(tree).map(|it| it.registers.start()))
    };
    assert_eq!(console(""), Some(0x1000_2000));
    assert_eq!(
        console("/ { chosen { stdout-path = \"/soc/serial@2000\"; }; };"),
        Some(0x1000_2000)
    );
    assert_eq!(console("/ { chosen { stdout-path = \"nothing\"; }; };"), Some(0x1000_1000));
    assert_eq!(console("&soc { serial@2000 { status = \"disabled\"; }; };"), Some(0x1000_1000));
    assert_eq!(console("&soc { ranges; };"), Some(0x2000));
    assert_eq!(
        console("&soc { ranges = <0 0x5000 0x1800>, <0x2000 0x9000 0x1000>; };"),
        Some(0x9000)
    );
    assert_eq!(console("&soc { /delete-property/ ranges; };"), None);
}

/// What becomes of a UART that `stdout-path` names, on a board without a PL011.
fn named(properties: &str) -> Option<Console> {
    let changes = format!(
        "&soc {{ /delete-node/ serial@1000; serial@2000 {{ compatible = {properties}; }}; }};"
    );
    with_tree(&changes, |tree, _| find_uart::find(tree))
}

#[test]
fn each_model_has_its_own_registers() {
    for (properties, expected) in [
        (r#""arm,sbsa-uart""#, (0, 0x18, 4, Clear(5), Clear(3))),
        (r#""ns16550a""#, (0, 5, 1, Set(5), Set(6))),
        (
            r#""acme,uart", "snps,dw-apb-uart"; reg-shift = <2>; reg-io-width = <4>"#,
            (0, 20, 4, Set(5), Set(6)),
        ),
        (
            r#""ns16550"; reg-shift = <1>; reg-io-width = <2>; reg-offset = <0x100>"#,
            (0x100, 0x10a, 2, Set(5), Set(6)),
        ),
        (r#""mediatek,mt6577-uart""#, (0, 20, 4, Set(5), Set(6))),
        (r#""cdns,uart-r1p12""#, (0x30, 0x2c, 4, Clear(4), Set(3))),
        (r#""fsl,imx6q-uart""#, (0x40, 0xb4, 4, Clear(4), Set(6))),
    ] {
        let Console { uart, enable, .. } = named(properties).unwrap();
        assert_eq!((uart.data, uart.status, uart.width, uart.ready, uart.idle), expected);
        assert_eq!(enable, properties.contains("cdns").then_some(0x14));
    }
}

#[test]
fn a_uart_that_could_not_be_driven_safely_is_no_console() {
    assert!(named(r#""ns16550a"; reg = <0x2000 6>"#).is_some());
    let aligned_in_all =
        "reg-shift = <2>; reg-io-width = <4>; reg-offset = <3>; reg = <0x2001 0x100>";
    assert!(named(&format!(r#""ns16550a"; {aligned_in_all}"#)).is_some());
    for rest in [
        "reg = <0x2000 5>",
        "reg-io-width = <4>",
        "reg-io-width = <3>",
        "reg-io-width = <0>",
        "reg-shift = <64>",
        "reg-offset = <0xffffffff 0xffffffff>",
        "reg-shift = <2>; reg-io-width = <4>; reg = <0x2002 0x100>",
        "big-endian",
        r#"status = "disabled""#,
    ] {
        assert_eq!(named(&format!(r#""ns16550a"; {rest}"#)), None, "{rest}");
    }
    assert_eq!(named(r#""acme,uart""#), None);
}

#[test]
fn only_a_pl011_is_used_without_being_named() {
    let unnamed = r#"/ { chosen { /delete-property/ stdout-path; }; };
        &soc { /delete-node/ serial@1000; serial@2000 { compatible = "ns16550a"; }; };"#;
    let has_one =
        |more| with_tree(&format!("{unnamed}{more}"), |tree, _| find_uart::find(tree).is_some());
    let alias = r#"/ { aliases { serial0 = "/soc/serial@2000"; }; };"#;
    assert_eq!(["", alias].map(has_one), [false, true]);
}
