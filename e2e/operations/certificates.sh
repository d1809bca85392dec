# shellcheck shell=bash disable=SC2154
# The daemons' certificates are issued again before they end, and no pod restarts for it.

secret_file() { system get secret "$1" --output json | jq -j --arg name "$2" '.data[$name] | @base64d'; }
daemon_lives() { system get pods --output json | jq -c '[.items[] | [.metadata.uid, .status.containerStatuses[0].restartCount]]'; }

# shows POD FILE: the kubelet has given the pod this certificate. A change of the pod makes it look at once.
shows() {
  system annotate --overwrite pod "$1" "nudge=$RANDOM"
  system exec "$1" -- cat /etc/cuttle/tls.crt | cmp - "$2"
}

is_renewed() {
  system annotate --overwrite secret cuttle-osd-tls "nudge=$RANDOM"
  secret_file cuttle-osd-tls tls.crt | tee "$scratch/renewed.crt" | openssl x509 -noout -checkend 86400
}

has_expired() { ! openssl x509 -noout -checkend 0 -in "$1"; }

certificate_rotates() {
  local lives node short=$scratch/osd
  mkdir "$scratch/authority"
  for file in ca.crt ca.key; do secret_file cuttle-keys "$file" >"$scratch/authority/$file"; done
  lives=$(daemon_lives)
  cuttle certificate issue "$short" --role osd --authority "$scratch/authority" --monitors unused:7400 --lifetime 75s
  system patch secret cuttle-osd-tls --patch "$(jq -n --rawfile crt "$short/tls.crt" --rawfile key "$short/tls.key" \
    '{stringData: {"tls.crt": $crt, "tls.key": $key}}')"
  for node in "${nodes[@]}"; do within 15 shows "$(osd_pod "$node")" "$short/tls.crt"; done
  within 75 is_renewed
  for node in "${nodes[@]}"; do within 10 shows "$(osd_pod "$node")" "$scratch/renewed.crt"; done
  openssl x509 -noout -checkend 0 -in "$short/tls.crt"
  within 45 has_expired "$short/tls.crt"
  # A new client must now be shown the new certificate by each OSD.
  admin object put default rotated /etc/passwd
  admin object list default
  is "$lives" daemon_lives
}

check "a certificate near its end is replaced in running OSDs, which serve on after it" undisturbed certificate_rotates
