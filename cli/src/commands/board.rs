//! What `xomvisor check` prints for a board's device tree.

use serde_json::{Value, json};
use xomvisor::check::board::{Board, Device};

pub fn as_lines(name: &str, board: &Board) -> String {
    let model = board.model.as_deref().unwrap_or("this board");
    let verdict = match &board.refusal {
        Some(reason) => format!("does not boot: {reason}"),
        None if board.lacks_memory => {
            format!("boots: {model}, once its boot loader adds the memory")
        }
        None => format!("boots: {model}"),
    };
    let console = board.console.as_ref().map_or("none".into(), Device::to_string);
    let mut lines = vec![verdict, format!("console: {console}")];
    for (device, cause) in &board.hidden {
        lines.push(format!("hidden: {device}: {cause}"));
    }
    for warning in &board.warnings {
        lines.push(format!("warning: {warning}"));
    }
    for advice in &board.advice {
        lines.push(format!("advice: {advice}"));
    }
    lines.iter().map(|line| format!("{name}: {line}\n")).collect()
}

pub fn as_json(board: &Board) -> Value {
    let device = |it: &Device| json!({ "path": it.path, "compatible": it.model });
    let hidden = board
        .hidden
        .iter()
        .map(|(it, cause)| json!({ "device": device(it), "reason": cause.to_string() }));
    json!({
        "model": board.model,
        "boots": board.refusal.is_none(),
        "refusal": board.refusal,
        "lacks_memory": board.lacks_memory,
        "console": board.console.as_ref().map(device),
        "hidden": hidden.collect::<Value>(),
        "warnings": board.warnings,
        "advice": board.advice,
    })
}
