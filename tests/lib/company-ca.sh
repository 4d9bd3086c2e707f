# shellcheck shell=bash
# shellcheck disable=SC2154 # peer.sh sets them
# A company's CAs, made with openssl alone: a root, and under it "issuer" and "sibling". Sourced
# after peer.sh.

ca=$work/ca
mkdir "$ca"
as_authority='basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign\n'

new_request() { # NAME COMMON_NAME [REQ_OPTION]...
	openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout "$ca/$1.key" \
		-subj "/CN=$2" "${@:3}" 2>/dev/null
}

sign() { # NAME SIGNER DAYS EXTENSIONS [COMMON_NAME]
	new_request "$1" "${5:-$1}" | openssl x509 -req -CA "$ca/$2.pem" -CAkey "$ca/$2.key" -days "$3" \
		-extfile <(printf %b "$4") -out "$ca/$1.pem" 2>/dev/null
}

# Gives the host a tls_dir with a new certificate, which it sends with its signer's.
equip() { # HOST SIGNER TRUSTED_CAS [EXTENSIONS [COMMON_NAME]]
	local directory=$work/pki/127.0.1.$1 name
	sign "host$1" "$2" 900 "${4:-subjectAltName=IP:127.0.1.$1\n}" "${5:-}"
	rm -rf "$directory"
	mkdir "$directory"
	cp "$ca/host$1.key" "$directory/key.pem"
	cat "$ca/host$1.pem" "$ca/$2.pem" >"$directory/cert.pem"
	for name in $3; do
		cat "$ca/$name.pem"
	done >"$directory/ca.pem"
}

# Prints a list that revokes these certificates.
revocation_list() { # SIGNER NEXT_UPDATE [NAME]...
	local name signing=(openssl ca -config "$ca/config" -cert "$ca/$1.pem" -keyfile "$ca/$1.key")
	: >"$ca/database"
	printf '[ca]\ndefault_ca=own\n[own]\ndatabase=%s\ndefault_md=sha256\n' "$ca/database" >"$ca/config"
	for name in "${@:3}"; do
		"${signing[@]}" -revoke "$ca/$name.pem" 2>/dev/null
	done
	"${signing[@]}" -gencrl -crl_lastupdate 20200101000000Z -crl_nextupdate "$2" 2>/dev/null
}

new_request root root -x509 -days 3650 -out "$ca/root.pem"
sign issuer root 1000 "$as_authority"
sign sibling root 1000 "$as_authority"
