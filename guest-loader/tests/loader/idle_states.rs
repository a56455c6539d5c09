use crate::{describe, with_tree};

fn state(number: u32, more: &str) -> String {
    format!(
        "s{number} {{ compatible = \"arm,idle-state\"; arm,psci-suspend-param = <{number}>; {more} }};"
    )
}

fn read(nodes: &str) -> Vec<u32> {
    with_tree(&format!("/ {{ cpus {{ idle-states {{ {nodes} }}; }}; }};"), |tree, _| {
        describe(tree).idle_states
    })
}

#[test]
fn only_standby_and_the_listed_states_of_a_cpu_are_allowed() {
    assert_eq!(read(""), [0]);
    let domain = state(3, "").replace("arm,idle-state", "domain-idle-state");
    let nodes = [state(0x1_0000, ""), state(2, "status = \"disabled\";"), domain, state(4, "")];
    assert_eq!(read(&nodes.concat()), [0, 0x1_0000, 4]);
    let for_each_cpu = (0..100).map(|cpu| format!("cpu{cpu}-{}", state(1, "")));
    assert_eq!(read(&(String::from_iter(for_each_cpu) + &state(2, ""))), [0, 1, 2]);
    assert_eq!(read(&String::from_iter((1..100).map(|number| state(number, "")))).len(), 64);
}
