//! Rules change under a running replica, the way a Kubernetes ConfigMap changes them.

use std::os::unix::fs::symlink;

use crate::support::*;

/// Writes a new folder and swaps the `..data` link to it, so that `tv.toml` itself never changes.
fn swap_in(fleet: &Fleet, version: &str, rules: &str) {
    let at = |name: &str| fleet.folder.path().join("rules").join(name);
    std::fs::create_dir(at(version)).unwrap();
    std::fs::write(at(version).join("tv.toml"), rules).unwrap();
    symlink(version, at("..data_tmp")).unwrap();
    std::fs::rename(at("..data_tmp"), at("..data")).unwrap();
}

#[tokio::test]
async fn a_swap_is_followed_and_a_bad_file_keeps_the_old_rules() {
    let fleet = Fleet::new("memory").await;
    let file = fleet.folder.path().join("rules/tv.toml");
    std::fs::remove_file(&file).unwrap();
    symlink("..data/tv.toml", file).unwrap();
    swap_in(&fleet, "..1", &fleet.rules());
    let replicas = [fleet.replica().await];
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;

    let mut probes = (0..).map(|number| Viewer::new(&format!("probe{number}")));
    let mut until_tag_is = async |tag: &str| {
        until(&format!("the ad server is asked with {tag}"), async || {
            probes.next().unwrap().refresh(&replicas[0]).await;
            fleet
                .world
                .state()
                .asked
                .iter()
                .rfind(|target| target.starts_with("/vast"))
                .unwrap()
                .contains(tag)
        })
        .await;
    };
    let tagged = |tag: &str| fleet.rules().edit("?session", &format!("?{tag}&session"));
    swap_in(&fleet, "..2", &tagged("second"));
    until_tag_is("second").await;

    swap_in(&fleet, "..3", &(tagged("broken") + "misspelt = true"));
    replicas[0].until_metric("rules_valid", 0).await;
    until_tag_is("second").await;
    assert!(replicas[0].log().contains("misspelt"));

    swap_in(&fleet, "..4", &tagged("mended"));
    until_tag_is("mended").await;
    replicas[0].until_metric("rules_valid", 1).await;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
}
