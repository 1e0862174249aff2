apiVersion: v2
name: dashsplice
description: Server-side ad insertion proxy for MPEG-DASH
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.27.0-0"
keywords: [dash, ssai, scte35, vast]
