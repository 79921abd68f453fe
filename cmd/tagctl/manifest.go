package main

import "github.com/spf13/cobra"

func manifestCommands(*app) []*cobra.Command { return nil }
