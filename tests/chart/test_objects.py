"""What the chart renders, and what it refuses to."""

import json
import shutil

import pytest
import yaml
from chart import CHART, EVERYTHING, GKE, HERE, find, render, run

BACKEND_CONFIG = "cloud.google.com/backend-config"
REDIS = "--set=redis.existingSecret=redis"
CASES = {
    "defaults": [],
    "everything": [EVERYTHING],
    "gke": [GKE, "--set=networkPolicy.enabled=true"],
    "claim": [REDIS, "--set=replicaCount=3,conditioning.existingClaim=ads,existingRulesConfigMap=own"],
    "no conditioning": [REDIS, "--set=replicaCount=2,conditioning.enabled=false,listenAddress=[::]"],
}
# The validator has no schemas for the Prometheus Operator's kinds, or for GKE's.
MONITORING = {"ServiceMonitor", "PrometheusRule"}
CUSTOM = MONITORING | {"BackendConfig"}


@pytest.fixture(scope="module", params=CASES.values(), ids=list(CASES))
def objects(request):
    return render(*request.param)


@pytest.fixture(scope="module")
def everything():
    return render(EVERYTHING)


def selects(selector, labelled):
    return bool(selector) and selector.items() <= labelled["metadata"]["labels"].items()


@pytest.mark.parametrize("options", CASES.values(), ids=list(CASES))
def test_lint_passes(options):
    assert "0 chart(s) failed" in run("helm", "lint", "--strict", CHART, *options)


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_objects_fit_the_oldest_and_newest_kubernetes(version, tmp_path):
    built_in = [o for options in CASES.values() for o in render(*options) if o["kind"] not in CUSTOM]
    distinct = {yaml.dump(o) for o in built_in}
    (tmp_path / "all.yaml").write_text("---\n".join(distinct))
    report = run("kubernetes-validate", "--strict", "-k", version, tmp_path / "all.yaml")
    # It only warns of a kind that it does not know.
    assert [line.split()[0] for line in report.splitlines()] == ["INFO"] * len(distinct), report


def test_optional_objects_are_off_by_default(everything):
    default = {o["kind"] for o in render()}
    assert default == {"Deployment", "Service", "ServiceAccount", "ConfigMap", "Secret"}
    assert {o["kind"] for o in everything} - default == MONITORING | {
        "Ingress",
        "NetworkPolicy",
        "HorizontalPodAutoscaler",
        "PodDisruptionBudget",
    }


def test_selectors_match_the_pods_of_this_release_only(objects):
    deployment = find(objects, "Deployment")["spec"]
    pod, other = deployment["template"], find(render(release="radio"), "Deployment")["spec"]["template"]
    selectors = [
        deployment["selector"]["matchLabels"],
        *(spread["labelSelector"]["matchLabels"] for spread in pod["spec"]["topologySpreadConstraints"]),
        *(o["spec"]["selector"] for o in objects if o["kind"] == "Service"),
        *(o["spec"]["selector"]["matchLabels"] for o in objects if o["kind"] == "PodDisruptionBudget"),
        *(o["spec"]["podSelector"]["matchLabels"] for o in objects if o["kind"] == "NetworkPolicy"),
    ]
    for selector in selectors:
        assert selects(selector, pod)
        assert not selects(selector, other)


def test_the_pod_is_confined(objects):
    pod = find(objects, "Deployment")["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert pod["serviceAccountName"] == find(objects, "ServiceAccount")["metadata"]["name"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["enableServiceLinks"] is False
    assert container["securityContext"]["readOnlyRootFilesystem"]
    mounts = container["volumeMounts"]
    assert {m["mountPath"] for m in mounts if not m.get("readOnly")} >= {"/tmp", "/var/lib/dashsplice"}
    assert not any("subPath" in mount for mount in mounts)


def test_only_the_player_port_is_exposed(everything):
    outside = [o for o in everything if o["kind"] == "Service" and o["spec"]["type"] != "ClusterIP"]
    assert [port["targetPort"] for o in outside for port in o["spec"]["ports"]] == ["player"]
    ingress = find(everything, "Ingress")["spec"]
    backends = [path["backend"]["service"] for rule in ingress["rules"] for path in rule["http"]["paths"]]
    assert len(backends) == 2 and "defaultBackend" not in ingress
    for backend in backends:
        (port,) = find(everything, "Service", backend["name"])["spec"]["ports"]
        assert (port["name"], port["targetPort"]) == (backend["port"]["name"], "player")


def test_the_network_policy_opens_the_admin_port_only_to_those_named(everything):
    def peers(objects):
        """For each port that is open, who may use it. None is everyone."""
        (container,) = find(objects, "Deployment")["spec"]["template"]["spec"]["containers"]
        names = {port["containerPort"]: port["name"] for port in container["ports"]}
        policy = find(objects, "NetworkPolicy")["spec"]
        assert policy["policyTypes"] == ["Ingress"]
        return {names[port["port"]]: rule.get("from") for rule in policy["ingress"] for port in rule["ports"]}

    monitoring = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "monitoring"}}}
    assert peers(everything) == {"player": None, "admin": [monitoring]}
    assert peers(render("--set=networkPolicy.enabled=true")) == {"player": None}


def test_gke_gets_its_class_by_annotation_and_its_pods_by_endpoint_group(everything):
    objects = render(GKE)
    ingress, service = find(objects, "Ingress"), find(objects, "Service", "tv-dashsplice")
    assert ingress["metadata"]["annotations"] == {"kubernetes.io/ingress.class": "gce"}
    assert "ingressClassName" not in ingress["spec"]
    assert yaml.safe_load(service["metadata"]["annotations"]["cloud.google.com/neg"]) == {"ingress": True}
    assert find(everything, "Ingress")["spec"]["ingressClassName"] == "edge"
    assert "cloud.google.com" not in yaml.dump(everything)


def drain_delay_seconds(objects):
    pod = find(objects, "Deployment")["spec"]["template"]["spec"]
    flags = dict(argument.split("=", 1) for argument in pod["containers"][0]["args"][1:])
    seconds = int(flags["--drain-delay"].removesuffix("s"))
    assert pod["terminationGracePeriodSeconds"] > seconds + 15
    return seconds


def test_a_stopping_pod_outlasts_gkes_draining(everything):
    objects = render(GKE)
    named = yaml.safe_load(
        find(objects, "Service", "tv-dashsplice")["metadata"]["annotations"][BACKEND_CONFIG]
    )
    draining = find(objects, "BackendConfig", named["default"])["spec"]["connectionDraining"]
    # Google's rule: the draining timeout, and a minute for the endpoint to be removed.
    assert drain_delay_seconds(objects) >= draining["drainingTimeoutSec"] + 60 > 60
    assert drain_delay_seconds(render(GKE, "--set=drainDelaySeconds=0")) == 0
    assert drain_delay_seconds(everything) == 10


def test_the_operators_own_backend_config_is_used():
    own = {BACKEND_CONFIG: '{"default": "armor"}'}
    objects = render(GKE, f"--set-json=service.annotations={json.dumps(own)}")
    assert own.items() <= find(objects, "Service", "tv-dashsplice")["metadata"]["annotations"].items()
    assert "BackendConfig" not in {o["kind"] for o in objects}


def test_an_upgrade_that_reuses_the_values_of_0_1_0_needs_no_newer_one(tmp_path):
    # With --reuse-values, Helm takes the installed chart's defaults in place of this one's.
    chart = shutil.copytree(CHART, tmp_path / "chart")
    shutil.copy(HERE / "values-0.1.0.yaml", chart / "values.yaml")
    assert "kind: Deployment" in run("helm", "template", chart)
    newer = run("helm", "template", chart, "--set=networkPolicy.enabled=true,readToken.existingSecret=read")
    objects = [found for found in yaml.safe_load_all(newer) if found]
    assert find(objects, "NetworkPolicy")
    (container,) = find(objects, "Deployment")["spec"]["template"]["spec"]["containers"]
    source = {"secretKeyRef": {"name": "read", "key": "token"}}
    assert {"name": "DASHSPLICE_READ_TOKEN", "valueFrom": source} in container["env"]


def test_the_alerts_name_the_job_that_is_scraped(everything):
    monitor = find(everything, "ServiceMonitor")["spec"]
    (service,) = (
        o for o in everything if o["kind"] == "Service" and selects(monitor["selector"]["matchLabels"], o)
    )
    (port,), (endpoint,) = service["spec"]["ports"], monitor["endpoints"]
    assert (port["name"], port["targetPort"]) == (endpoint["port"], "admin")
    own = f'job="{service["metadata"]["name"]}", namespace="video"'
    alerts = (CHART / "files/alerts.yaml").read_text().replace('job="dashsplice"', own)
    assert find(everything, "PrometheusRule")["spec"] == yaml.safe_load(alerts)


def test_the_dashboard_is_shipped_whole(everything):
    shipped = find(everything, "ConfigMap", "tv-dashsplice-dashboard")["data"]["dashsplice.json"]
    assert shipped == (CHART / "files/dashboard.json").read_text()


def test_the_autoscaler_owns_the_replica_count(everything):
    target = find(everything, "HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert "replicas" not in find(everything, target["kind"], target["name"])["spec"]


def test_the_longest_release_name_gives_legal_services():
    names = {o["metadata"]["name"] for o in render(release="r" * 53) if o["kind"] == "Service"}
    assert len(names) == 2 and max(map(len, names)) <= 63


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ("replicaCount=2", "need Redis"),
        ("autoscaling.enabled=true", "need Redis"),
        ("replicaCount=2,redis.existingSecret=redis", "shared storage for conditioned ads"),
        ("conditioning.s3.url=s3://ads,conditioning.existingClaim=ads", "not both"),
        ("rules.news=x,existingRulesConfigMap=own", "not both"),
        ("autoscaling.minReplicas=11", "more than autoscaling.maxReplicas"),
        ("ingress.enabled=true", "needs ingress.hosts"),
        (
            "ingress.enabled=true,ingress.hosts={a.example},ingress.tls[0].secretName=tls",
            "publicUrl or trustedProxies",
        ),
        ("networkPolicy.enabled=true,serviceMonitor.enabled=true", "networkPolicy.adminFrom"),
        ("replicas=2", "(?s)schema.*replicas"),
        ("publicUrl=ssai.example", "(?s)schema.*publicUrl"),
        ("rules.a/b=x", "(?s)schema.*a/b"),
    ],
)
def test_bad_values_are_refused(values, words):
    with pytest.raises(RuntimeError, match=words):
        render(f"--set={values}")
